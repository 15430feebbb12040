import json
import subprocess
import sys

import pytest

from detector_core import Detector, Settings
from service.formats import ReadOptions
from tests.commands import command


def test_help_loads_nothing_heavy():
    script = """if True:
        import sys
        from service.cli.main import app
        for words in [[], *([each.name] for each in app.registered_commands)]:
            app([*words, "--help"], standalone_mode=False)
        heavy = {"numpy", "numba", "scipy", "fastapi", "matplotlib", "httpx"} & set(sys.modules)
        sys.exit(str(heavy) if heavy else 0)
    """
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "--noise-power" in done.stdout


@pytest.mark.parametrize(
    ("name", "models"),
    [
        ("detect", (Settings, ReadOptions)),
        ("send", (Settings, ReadOptions)),
        ("design", (Settings,)),
    ],
)
def test_every_setting_is_a_flag(name, models):
    text = command(name, "--help").out
    assert all(f"--{each.replace('_', '-')} " in text for m in models for each in m.model_fields)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ("detct", ["detect"]),
        ("detect --bnad 1,2", ["--band"]),
        ("detect no-such.csv", ["no-such.csv", "No such file"]),
        ("detect x.csv --time-zone Mars", ["--time-zone", "'Mars'"]),
        ("detect x.csv --plot x.csv", ["--plot", ".png"]),
        ("detect x.csv --plot nowhere/x.png", ["nowhere"]),
        ("send x.csv", ["--stream"]),
        ("watch --url ftp://127.0.0.1", ["--url"]),
        ("watch --retry-for soon", ["--retry-for", "'soon'"]),
        ("design", ["--channels"]),
        ("design --channels 5 --snr much", ["--snr", "'much'"]),
        ("design --channels 5 --snr -1", ["--snr", "-1"]),
        ("design --channels 5 --window 2.5", ["--window", "integer"]),
        ("design --channels 5 --method best", ["--method", "'adaptive'"]),
        ("design --channels 5 --band 1", ["--band"]),
        ("design --channels 5 --false-alarm-every 1d", ["--sample-rate"]),
    ],
)
def test_a_mistake_is_one_clear_line(arguments, words):
    outcome = command(*arguments.split())
    outcome.assert_failure(*words)
    assert outcome.err.count("\n") == 1


@pytest.mark.parametrize(
    ("arguments", "settings"),
    [
        ("--channels 5 --arl 1e4", {"channels": 5, "arl": 1e4}),
        ("--channels a,b,c --snr 2 --rank 2", {"channels": 3, "snr": 2, "rank": 2}),
        (
            "--method exact --direction 1,-1,0",
            {"method": "exact", "direction": [1, -1, 0], "channels": 3},
        ),
        *(
            (
                f"--known-subspace {text}",
                {"channels": 4, "known_subspace": [[1, 0, 0, 0], [0, 1, 0, 0]]},
            )
            for text in (
                "1,0,0,0;0,1,0,0",
                "[[1,0,0,0],[0,1,0,0]]",
                "1,0,0,0 --known-subspace 0,1,0,0",
            )
        ),
    ],
)
def test_design_prints_what_the_library_would_use(arguments, settings):
    printed = json.loads(command("design", "--json", *arguments.split()).out)
    assert printed == Detector(noise_power=1, **settings).design.to_dict()


def test_design_for_people():
    arguments = (
        "--channels 5 --window 20 --drift 1.253343 --sample-rate 50 --false-alarm-every 200s"
    )
    text = command("design", *arguments.split()).out
    assert "30.31" in text  # the threshold for a run length of 10,000
    assert "10,000 samples (3.33 min)" in text
