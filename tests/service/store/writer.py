"""Makes a stream's changes without a detector, and audits what a store holds."""

import itertools
import zlib

import numpy as np

from service.store.batches import Run, TimeSource, Timing
from service.store.changes import EVENT_OVERHEAD, Change, Checkpoint, NewEvent
from service.store.schema import TABLES
from service.store.store import NO_LIMIT, Selection

_numbers = itertools.count(1)


def values_at(indices):
    return np.asarray(indices, float)[:, None] + [0.0, 0.5]


def event(kind="warning", keep=None, **fields):
    return NewEvent({"type": kind, "index": 0, **fields}, keep)


class Writer:
    def __init__(self, name):
        self.name = name
        # Keys in no particular order, and beyond 32 bits, like the real ones.
        self.key = zlib.crc32(str(next(_numbers)).encode()) << 30
        self.revision = None
        self.next_offset = 0

    def step(self, samples=0, events=(), *, arrival=1, snapshot=True, state="monitoring", **more):
        indices = np.arange(self.next_offset, self.next_offset + samples)
        timing = Timing(TimeSource.LISTED, self.next_offset, listed=indices)
        run = Run(values_at(indices), indices / 4, indices / 2, timing)
        rows = list(run.as_rows(self.next_offset, arrival)) if samples else []
        builds_on, self.revision = self.revision, 2**40 + next(_numbers)
        self.next_offset += samples
        checkpoint = Checkpoint("{}", b"\x00at %d" % self.next_offset) if snapshot else None
        position = (builds_on, self.revision, self.next_offset)
        silent_at = more.pop("silent_at", None)
        return Change(
            self.key,
            self.name,
            *position,
            state,
            silent_at,
            "{}",
            rows,
            events,
            checkpoint,
            **more,
        )


def held_indices(store, writer):
    """Which samples are there, having checked that each is intact."""
    held = []
    for row in store.batches(writer.key, 0, NO_LIMIT):
        row.verify()
        indices = np.arange(row.first_index, row.first_index + row.length)
        np.testing.assert_array_equal(row.values(), values_at(indices))
        np.testing.assert_array_equal(row.levels(), [indices / 4, indices / 2])
        np.testing.assert_array_equal(row.timing().listed, indices)
        held += indices.tolist()
    return held


def event_ids(store, selection=None, **options):
    options.setdefault("limit", 10**6)
    return [stored.id for stored in store.events(selection or Selection(), **options).events]


def contents(database):
    return {table: sorted(database.rows(f"SELECT * FROM {table}"), key=repr) for table in TABLES}


def assert_accounts_add_up(store):
    rows = store.database.rows
    batches = rows("SELECT stream, kept_for, size, length(trace) + length(samples) FROM batches")
    assert len({size - length for _, _, size, length in batches}) <= 1
    held = dict(rows("SELECT key, held_bytes FROM streams"))
    assert {row[0] for row in batches} <= held.keys()
    for key, count in held.items():
        assert count == sum(row[2] for row in batches if row[:2] == (key, None))
    kept = sum(row[2] for row in batches if row[1] is not None)
    bodies = sum(len(body) + EVENT_OVERHEAD for (body,) in rows("SELECT body FROM events"))
    training = sum(size for (size,) in rows("SELECT length(body) FROM training_rows"))
    assert store.totals()[1:] == (sum(held.values()), kept + bodies, training)
    assert store.stream_count() == rows("SELECT count(name) FROM streams")[0][0]
