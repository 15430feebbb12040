"""The spectral method in the command."""

import re

import numpy as np
import pytest

from tests.commands import command, write_csv
from tests.signals import hum_and_fault

LEARNED = ("--warmup", 5000, "--sample-rate", 1000)


@pytest.fixture
def run(tmp_path):
    return write_csv(tmp_path / "run.csv", hum_and_fault(), "xyz")


def test_the_table_names_the_frequency_and_the_plot_has_a_spectrogram(run, tmp_path):
    outcome = command(
        "detect", run, *LEARNED, "--method", "spectral", "--plot", tmp_path / "run.svg"
    )
    assert float(re.search(r"([\d.]+) Hz", outcome.out)[1]) == pytest.approx(212, abs=1)
    assert "1 episode in" in outcome.out
    assert re.search(r"lines at (49\.\d+|50[.\d]*) Hz are normal", outcome.err)
    assert "dB over the baseline" in (tmp_path / "run.svg").read_text()


def test_a_tone_suggests_the_method(run, tmp_path):
    assert (
        "a tone near 211 Hz comes in after the start; --method spectral"
        in command("detect", run, *LEARNED).err
    )
    steady = write_csv(tmp_path / "hum.csv", np.tile(hum_and_fault()[:7000], (2, 1)), "xyz")
    assert "a tone near 50.8 Hz is always there" in command("detect", steady, *LEARNED).err
    assert "spectral" not in command("detect", steady, "--warmup", 5000, "--sample-rate", 1).err
    walks = np.random.default_rng(0).standard_normal((14_000, 3)).cumsum(axis=0)
    assert (
        "spectral"
        not in command("detect", write_csv(tmp_path / "walks.csv", walks, "xyz"), *LEARNED).err
    )
