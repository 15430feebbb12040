"""From a folder of snapshot files to an alarm that names the bearing's race."""

import json
import sqlite3
import time
from contextlib import closing
from datetime import UTC, datetime

import numpy as np
import pytest

from service.store.sqlite import FILE_NAME
from tests.commands import command
from tests.machines import START, Machine

GEOMETRY = "--balls", 9, "--ball-diameter", 0.3126, "--pitch-diameter", 1.537
FLAGS = "--method", "spectral", "--sample-rate", 8000, "--channels", "a,b,rpm", "--speed", "rpm"
FLAGS += "--warmup", 80_000, "--false-alarm-every", "30d", "--fault-orders", "outer race=3.585"


@pytest.fixture
def folder(tmp_path):
    (folder := tmp_path / "fan").mkdir()
    machine = Machine()
    for number in range(16):
        moment = datetime.fromtimestamp(START + 600 * number, UTC)
        np.save(folder / f"{99 - number}_{moment:%Y-%m-%dT%H-%M-%S}", machine.snapshot(number > 11))
    return folder


def test_design_gives_the_published_orders_of_a_6205():
    orders = json.loads(command("design", *GEOMETRY, "--json").out)["fault_orders"]
    assert list(orders.values()) == pytest.approx([3.5848, 5.4152, 4.7135, 0.3983], abs=2e-4)
    command("design", *GEOMETRY[:4]).assert_failure("--pitch-diameter")


def test_detect_takes_times_from_the_names_and_draws_the_envelope(folder, tmp_path):
    found = command("detect", folder, *FLAGS, "--json", "--plot", plot := tmp_path / "a.svg")
    ready, alarm = found.events
    assert (ready["type"], alarm["fault"]) == ("ready", "outer race")
    assert 13 <= (datetime.fromisoformat(alarm["time"]).timestamp() - START) / 600 < 15
    assert "Envelope spectrum of a" in plot.read_text()


def test_a_server_shows_the_envelope_and_calls_no_pause_between_snapshots_silent(folder, server):
    sent = command("send", folder, "--stream", "fan", *FLAGS, "--url", server.url)
    assert sent.status == 0, sent.err
    ready, alarm = server.events()
    assert (ready["type"], alarm["fault"]) == ("ready", "outer race")
    found = server.http.get(f"/alarms/{alarm['id']}/envelope").json()
    peak = np.argmax(np.subtract(found["measured"], found["normal"]))
    assert found["axis"][peak] == pytest.approx(alarm["order"], rel=0.02)
    server.stop()
    with closing(sqlite3.connect(server.data_dir / FILE_NAME)) as database:
        [(silent_at,)] = database.execute("SELECT silent_at FROM streams")
    assert silent_at / 1e9 - time.time() > 1500


def test_an_empty_folder_is_named(tmp_path):
    command("detect", tmp_path).assert_failure("folder", "holds no files")
