import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector_core import Detector, SnapshotError, snapshot
from tests.detector_core.signals import white
from tests.fixtures.make_snapshots_1 import ARCHIVE, POSITIONS, SETTINGS


@pytest.fixture(scope="module")
def saved():
    detector = Detector(warmup=100)
    detector.update(white(200))
    return detector.snapshot()


@pytest.mark.parametrize("name", SETTINGS)
@pytest.mark.parametrize("state", POSITIONS)
def test_format_1_still_restores_and_carries_on(name, state):
    with zipfile.ZipFile(ARCHIVE) as archive:
        samples = np.load(io.BytesIO(archive.read("samples.npy")))
        detector = Detector.restore(archive.read(f"{name}/{state}.snapshot"))
        expected = json.loads(archive.read(f"{name}/{state}.json"))
    assert detector.position == POSITIONS[state]
    events = [event.to_dict() for event in detector.update(samples[detector.position :]).events]
    assert [event["type"] for event in events] == [event["type"] for event in expected]
    assert events[-1]["type"] == "clear"
    # A baseline or design that is yet to be chosen may be chosen better by a later release.
    if state in ("monitoring", "alarm"):
        assert [(e["index"], e["time"]) for e in events] == [
            (e["index"], e["time"]) for e in expected
        ]
        assert events[-1]["peak"] == pytest.approx(expected[-1]["peak"], rel=1e-4)


@given(data=st.data())
def test_any_damage_is_noticed(saved, data):
    position = data.draw(st.integers(0, len(saved) - 1))
    altered = bytearray(saved)
    altered[position] ^= 1 << data.draw(st.integers(0, 7))
    for damaged in (bytes(altered), saved[:position], saved + b"\0"):
        with pytest.raises(SnapshotError):
            Detector.restore(damaged)


def test_refusals_name_their_cause(saved):
    causes = {
        "not_a_snapshot": ["text", b"", b"\x80\x04 a pickle, which is never loaded"],
        "snapshot_too_new": [saved[:8] + b"\x02" + saved[9:]],
        "snapshot_damaged": [saved[:-1], snapshot.pack({"settings": {}})],
    }
    for code, examples in causes.items():
        for example in examples:
            with pytest.raises(SnapshotError) as refusal:
                Detector.restore(example)
            assert refusal.value.code == code


def test_restoring_changes_no_byte(saved):
    assert Detector.restore(memoryview(saved)).snapshot() == saved


@pytest.mark.parametrize("name", ["predictors", "slabs", "patterns", "gains"])
def test_arrays_that_do_not_fit_never_reach_a_kernel(saved, name):
    state = snapshot.unpack(saved)
    conditioner = state["pipeline"]["monitor"]["conditioner"]
    conditioner[name] = conditioner[name][..., :1]
    with pytest.raises(SnapshotError, match="shape"):
        Detector.restore(snapshot.pack(state))
