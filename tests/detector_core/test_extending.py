"""What it takes to add a stage, a method or a setting."""

import shutil
import subprocess
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest

import detector_core
from detector_core import Detector, Settings
from detector_core.baseline import learned
from detector_core.baseline.stage import Stage
from detector_core.settings import Invalidates, Part, invalidated
from tests.detector_core.signals import of_type, white, with_change


@dataclass
class TimeOfMinute(Stage):
    """Takes away each channel's mean for the second of the minute."""

    name = "time-of-minute"
    means: np.ndarray

    @classmethod
    def fit(cls, block, training):
        seconds = block.times // 10**9 % 60
        stage = cls(np.array([np.nanmean(block.values[seconds == s], axis=0) for s in range(60)]))
        stage.run(block)
        return stage

    def run(self, block):
        block.values = block.values - self.means[block.times // 10**9 % 60]

    def state(self):
        return {"means": self.means}

    @classmethod
    def from_state(cls, state, width, dimension):
        return cls(state["means"])


def test_a_new_stage_is_fitted_run_and_saved_with_the_times(monkeypatch):
    times = np.arange(9000) + 17
    samples = with_change(white(9000), 8000, 8100, 9) + 40 * (times % 60 < 3)[:, None]
    earlier = Detector(warmup=6000)
    earlier.update(samples[:6100], times[:6100])
    assert earlier.status()["channels"][0]["noise"] > 5

    monkeypatch.setattr(learned, "STAGES", (TimeOfMinute, *learned.STAGES))
    detector, events = Detector(warmup=6000), []
    for part in np.split(np.arange(9000), [3001, 7000, 8050]):
        events += detector.update(samples[part], times[part]).events
        detector = Detector.restore(detector.snapshot())
    assert [event.type for event in events] == ["ready", "alarm", "clear"]
    assert detector.status()["channels"][0]["noise"] < 1.3
    assert 8000 < events[1].index < 8100
    # A stream that was fitted without the stage carries on without it.
    assert Detector.restore(earlier.snapshot()).snapshot() == earlier.snapshot()


def test_a_stage_after_the_band_is_told_where_its_rows_lie(monkeypatch):
    seen = []

    class Witness(TimeOfMinute):
        @classmethod
        def fit(cls, block, training):
            (stage := cls(np.zeros(0))).run(block)
            return stage

        def run(self, block):
            positions = (
                block.position + block.first_kept + block.stride * np.arange(len(block.values))
            )
            seen.append((positions, block.times))

    monkeypatch.setattr(learned, "STAGES", (*learned.STAGES, Witness))
    detector = Detector(warmup=1000, band=(0.01, 0.1), sample_rate=1)
    for part in np.split(white(1500), [1, 1002, 1003, 1204]):
        assert not of_type(
            detector.update(part, detector.position + np.arange(len(part))).events, "alarm"
        )
    positions, times = map(np.concatenate, zip(*seen, strict=True))
    assert set(positions) == set(range(0, 1500, detector.status()["calibration"]["stride"]))
    np.testing.assert_array_equal(times, positions * 10**9)


FIRST_CHANNEL = """
import numpy as np
from detector_core.methods import exact

class FirstChannel(type(exact.RECIPE)):
    def build(self, request, design, direction):
        return exact.ExactCusum(np.eye(request.dimension)[0])

RECIPE = FirstChannel()
"""
USE_OF_IT = """
import numpy as np
from detector_core import Detector, Settings, memory_needed
from service.api.dashboard import _methods_script
from service.cli.main import main

x = np.random.default_rng(0).standard_normal((3000, 3))
x[2000:2100, 0] *= 5
detector = Detector(method="first", snr=2, warmup=1000)
detector.update(x[:1500])
print([event.type for event in Detector.restore(detector.snapshot()).update(x[1500:]).events])
print(memory_needed(detector.settings, 3) > 0, b"First channel" in _methods_script(None).body)
main(["design", "--method", "first", "--channels", "3"])
"""


def test_a_new_method_reaches_the_settings_the_command_and_the_dashboard(tmp_path):
    detector_core.compile_kernels()  # the copy takes the cache along
    methods = shutil.copytree(Path(detector_core.__file__).parent, tmp_path / "detector_core")
    (methods / "methods/first.py").write_text(FIRST_CHANNEL)
    with (methods / "methods/table.py").open("a") as table:
        table.write('METHODS["first"] = MethodRow("First channel", "first", ("snr",))\n')
    lines = subprocess.check_output([sys.executable, "-c", USE_OF_IT], cwd=tmp_path, text=True)
    assert lines.startswith("['alarm', 'clear']\nTrue True\nMethod first, 3 channels")


@pytest.mark.parametrize("name", Settings.model_fields)
def test_every_setting_says_once_what_it_invalidates(name):
    assert sum(isinstance(each, Invalidates) for each in Settings.model_fields[name].metadata) == 1


@pytest.mark.parametrize(
    ("before", "changes", "part"),
    [
        ({}, {"warmup": 500, "sample_rate": 5, "channels": 3}, Part.NOTHING),
        ({"sample_rate": 9, "false_alarm_every": "1d"}, {"sample_rate": 5}, Part.THRESHOLD),
        ({}, {"arl": 1e4, "window": 9}, Part.SCORES),
        ({"sample_rate": 9, "band": (1, 2)}, {"sample_rate": 5}, Part.BASELINE),
        ({}, {"method": "exact", "direction": (1, 2)}, Part.BASELINE),
        ({"noise_power": 1}, {"method": "exact", "direction": (1, 2)}, Part.SCORES),
        ({"method": "exact", "direction": (1, 2)}, {"direction": (2, 1)}, Part.SCORES),
    ],
)
def test_the_deepest_change_decides(before, changes, part):
    assert invalidated(Settings(**before), Settings(**before).changed(**changes)) == part
