"""From a pump's file to an alarm in words, by following the command's own advice."""

import re
import shlex

import numpy as np
import pytest

from tests.commands import command, write_csv
from tests.fleet import FAULTY, SETTINGS, as_csv

TOLD = ["--context", "speed", "--active-when", "mode=AUTO", "--settle", "1h"]
SENTENCE = r"winding is \d\d\.\d °C; \d\d\.\d °C is expected at this speed\. It has been \w+ since"


@pytest.fixture
def pump(tmp_path):
    (path := tmp_path / "pump.csv").write_text(as_csv(FAULTY), "utf-8")
    return path


def advised(outcome):
    return [word for flags in re.findall(r"add (--.*)", outcome.err) for word in shlex.split(flags)]


def test_the_advice_fits_a_pump_and_finds_its_fault(pump, tmp_path):
    first = command("detect", pump, "--warmup", SETTINGS["warmup"])
    assert "spectral" not in first.err
    assert advised(first)[::2] == ["--active-when", "--settle", "--context"]
    assert advised(first)[-1] == "speed"
    plot = tmp_path / "pump.svg"
    second = command(
        "detect", pump, "--warmup", SETTINGS["warmup"], *advised(first), "--plot", plot
    )
    assert re.search(rf"^Episode \d: {SENTENCE}", second.out, re.M), second.out
    assert advised(second) == []
    drawn = plot.read_text("utf-8")
    assert drawn.index("<!-- winding") < drawn.index("<!-- flow")
    assert drawn.count("fill: #86c5a5") > 4


def test_an_angle_is_noticed_and_plain_noise_gets_no_such_advice(tmp_path):
    values = np.random.default_rng(0).standard_normal((3000, 3))
    assert advised(command("detect", write_csv(tmp_path / "noise.csv", values))) == []
    values[:, 1] = np.cumsum(9 * values[:, 1]) % 360
    outcome = command("detect", write_csv(tmp_path / "vane.csv", values))
    assert advised(outcome) == ["--per-channel", "y:wraps_at=360"]


def test_send_trains_on_active_rows_and_watch_explains(pump, tmp_path, server):
    lines = pump.read_text("utf-8").splitlines(keepends=True)
    (normal := tmp_path / "normal.csv").write_text("".join(lines[:7000]), "utf-8")
    pump.write_text("".join(lines[:2] + lines[7000:]), "utf-8")
    target = ["--stream", "pump", "--url", server.url]
    told = [*TOLD, "--labels", "site=north", "--per-channel", "wind*:watch=rise,valid=-40..200"]
    assert "READY" in command("send", "--train", normal, normal, *target, *told).out
    assert command("send", pump, *target).status == 0
    assert re.search(SENTENCE, command("watch", *target, "--since", 0, "--count", 1).out)
    assert '"STANDBY"' in server.http.get("/streams/pump/samples?format=csv").text
    assert server.http.get("/streams/pump").json()["labels"] == {"site": "north"}
    assert re.search(SENTENCE, command("detect", pump, "--train", normal, *told).out)


def test_a_historians_table_has_words_and_units_too(tmp_path):
    values, rows = np.random.default_rng(0).standard_normal(900), ["time,tag,value,unit"]
    values[300:400] += 50
    values[700:] += 50
    for n, value in enumerate(values):
        mode = "MAINT" if 300 <= n < 400 else "AUTO"
        rows += [f"{1767225600 + n},flow,{value:.3f},l/s", f"{1767225600 + n},mode,{mode},"]
    (path := tmp_path / "long.csv").write_text("\n".join(rows))
    outcome = command("detect", path, "--noise-power", 1, "--active-when", "mode=AUTO", "--json")
    assert [(e["onset_index"] // 50, e["channels"][0]["unit"]) for e in outcome.events] in (
        [(13, "l/s")],
        [(14, "l/s")],
    )


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--active-when", "mode"], "'running>0.5'"),
        (["--active-when", "speed>=5"], "'running>0.5'"),
        (["--active-when", "speed>fast"], "--active-when: at above"),
        (["--active-when", "state=AUTO"], "'state', which is not among the channels"),
        (["--per-channel", "flow"], "flow:unit=l/s"),
        (["--per-channel", "flw:unit=V"], "'flw', which matches none"),
        (["--per-channel", "flow:watch=up"], "'rise', 'fall' or 'both'"),
        (["--per-channel", "flow:unit=V", "--per-channel", "flow:unit=A"], "'flow' twice"),
        (["--labels", "north"], "site=north"),
    ],
)
def test_a_wrong_flag_names_its_cause(pump, flags, cause):
    command("detect", pump, *flags).assert_failure(cause)
