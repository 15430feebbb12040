import os
import re
import signal
import subprocess
import sys
from itertools import islice

import httpx
import numpy as np

from detector_core import Detector
from service.runtime.simulated_array import CONTROL_STREAM, SETTINGS, STREAM, pieces
from tests.servers import wait_until


def test_each_signal_is_too_faint_to_see_and_is_found_while_it_lasts():
    history, *live = islice(pieces(seed=1), 1501)
    values = np.vstack([piece.values for piece in (history, *live)])
    on = np.concatenate([[piece.has_signal] * len(piece.values) for piece in (history, *live)])
    assert 1.01 < values[on].std() / values[~on].std() < 1.05
    events = Detector(SETTINGS).update(values).events
    alarms = [event.index for event in events if event.type == "alarm"]
    starts = np.flatnonzero(np.diff(on.astype(int)) > 0) + 1
    assert len(alarms) == len(starts) == 10
    delays = (alarms - starts) / SETTINGS.sample_rate
    assert ((delays > 0) & (delays < 7)).all()
    assert (alarms[0] - len(history.values)) / SETTINGS.sample_rate < 5


def test_the_demo_says_what_it_is_shows_an_alarm_and_leaves_nothing(tmp_path):
    real_server = tmp_path / "real.toml"
    real_server.write_text("[streams.real]\nchannels = 2\n")
    scratch, output = tmp_path / "scratch", tmp_path / "output"
    scratch.mkdir()
    environment = os.environ | {"SUBSPACE_CUSUM_CONFIG": str(real_server), "TMPDIR": str(scratch)}
    command = [sys.executable, "-m", "service", "demo", "--port", "0"]
    with (
        output.open("w") as file,
        subprocess.Popen(command, env=environment, stdout=file, stderr=file) as demo,
    ):
        try:
            wait_until(lambda: "ALARM" in output.read_text() or demo.poll(), "an alarm", 280)
            text = output.read_text()
            assert re.search(r"SIMULATED.*signal +starts.*statistic \[#.*ALARM", text, re.S), text
            url = re.match(rf"Dashboard: (\S+)/#/streams/{STREAM}\n", text)[1]
            with httpx.Client(base_url=url, trust_env=False, timeout=60) as http:
                streams = http.get("/streams").json()["streams"]
                alarmed = {stream["id"]: bool(stream["last_alarm"]) for stream in streams}
                assert alarmed == {STREAM: True, CONTROL_STREAM: False}
                http.delete(f"/streams/{STREAM}").raise_for_status()
                again = wait_until(lambda: http.get(f"/streams/{STREAM}").json().get("settings"))
                assert again["false_alarm_every"] == "1d"
        finally:
            demo.send_signal(signal.SIGINT)
    assert demo.returncode == 0
    assert list(scratch.iterdir()) == []


def test_the_fleet_demo_puts_its_bad_pump_first(tmp_path):
    command = [sys.executable, "-m", "service", "demo", "--fleet", "--port", "0"]
    with (
        (output := tmp_path / "output").open("w") as file,
        subprocess.Popen(command, stdout=file, stderr=file) as demo,
    ):
        try:
            wait_until(lambda: "is expected" in output.read_text() or demo.poll(), "an alarm", 280)
            url = re.match(r"Dashboard: (\S+)/#", output.read_text())[1]
            listed = httpx.get(f"{url}/streams?sort=-deviation", trust_env=False, timeout=60)
        finally:
            demo.send_signal(signal.SIGINT)
    assert "SIMULATED" in output.read_text()
    worst, *others = listed.json()["streams"]
    assert (worst["id"], worst["condition"]) == ("pump-4", "alarm")
    assert not any(stream["last_alarm"] for stream in others)
