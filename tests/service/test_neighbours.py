"""What one stream does must not cost the others: fits, and long lists of names."""

import fnmatch
import re
import sqlite3
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector_core import Detector
from service.store.sqlite import FILE_NAME
from service.streams import fitting
from service.streams.limits import MemoryBudget
from service.streams.names import NamePatterns
from service.streams.options import StreamOptions
from tests.commands import command
from tests.signals import KNOWN_NOISE, as_the_library_gives, library_events


@given(st.text("ab.[?", max_size=6), st.lists(st.text("ab*.[?", max_size=5), max_size=4))
def test_patterns_match_as_fnmatch_does_with_only_the_star(name, patterns):
    escaped = (re.sub(r"[\[?]", r"[\g<0>]", each) for each in patterns)
    assert (name in NamePatterns(patterns)) == any(fnmatch.fnmatchcase(name, e) for e in escaped)


@pytest.mark.parametrize(("size", "together"), [(100, 4), (400, 2), (5000, 1)])
def test_fits_run_together_only_as_far_as_the_memory_allows(monkeypatch, size, together):
    monkeypatch.setattr(fitting, "AT_ONCE", 4)
    queue, running, counts = fitting.FitQueue(MemoryBudget(1000), StreamOptions()), set(), []
    meeting = threading.Barrier(together, timeout=60)

    def work():
        running.add(threading.get_ident())
        meeting.wait()
        counts.append(len(running))
        meeting.wait()
        running.remove(threading.get_ident())

    for future in [queue.submit(size, work) for _ in range(8)]:
        future.result()
    queue.close()
    assert max(counts) == together


def test_a_detector_says_which_batch_could_end_its_warm_up():
    detector, values = Detector(warmup=300), np.random.default_rng(0).standard_normal((300, 3))
    assert (detector.memory_to_fit(299, 3), detector.memory_to_fit(300, 3) > 0) == (0, True)
    detector.update(values[:200])
    assert (detector.memory_to_fit(99, 3), detector.memory_to_fit(100, 3) > 0) == (0, True)
    detector.update(values[200:])
    assert detector.memory_to_fit(10**6, 3) == 0


def test_many_warm_ups_end_together_on_a_server_with_no_room_for_a_fit(start_server):
    server = start_server("--max-loaded-memory", "6MiB")
    values = np.random.default_rng(0).standard_normal((1100, 3))
    with ThreadPoolExecutor(12) as pool:
        replies = list(pool.map(lambda name: server.post(f"s{name}", values), range(12)))
    expected = as_the_library_gives(library_events({}, values))
    assert [as_the_library_gives(reply["events"]) for reply in replies] == [expected] * 12


def test_a_backup_names_a_damaged_stream(server, tmp_path):
    for name in ("sound", "rotten"):
        server.create(name, **KNOWN_NOISE)
    server.stop()
    with closing(sqlite3.connect(server.data_dir / FILE_NAME)) as database, database:
        key = "(SELECT key FROM streams WHERE name = 'rotten')"
        database.execute(
            f"UPDATE snapshots SET detector = substr(detector, 1, 99) WHERE stream = {key}"
        )
    outcome = command("backup", tmp_path / "copy", "--data-dir", server.data_dir)
    assert (outcome.status, re.findall("stream '(.*?)' is damaged", outcome.err)) == (0, ["rotten"])
