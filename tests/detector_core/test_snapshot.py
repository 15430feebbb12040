import io
import json
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector_core import Detector, SnapshotError
from detector_core.calibration import evidence
from detector_core.methods.subspace import method as subspace
from detector_core.snapshot import codec
from tests.detector_core.signals import of_type, white, with_change
from tests.fixtures import make_arrays_1 as arrays
from tests.fixtures.make_snapshots_1 import ARCHIVE, POSITIONS, SETTINGS
from tests.signals import assert_holds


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
        "snapshot_too_new": [saved[:8] + b"\x7f" + saved[9:]],
        "snapshot_damaged": [saved[:-1], codec.pack({"settings": {}})],
    }
    for code, examples in causes.items():
        for example in examples:
            with pytest.raises(SnapshotError) as refusal:
                Detector.restore(example)
            assert refusal.value.code == code


def test_restoring_changes_no_byte(saved):
    assert Detector.restore(memoryview(saved)).snapshot() == saved


@pytest.mark.parametrize(
    ("stage", "name"),
    [
        ("autoregression", "past"),
        ("whitening", "matrix"),
        ("whitening", "patterns"),
        ("gain", "gains"),
    ],
)
def test_arrays_that_do_not_fit_never_reach_a_kernel(saved, stage, name):
    state = codec.unpack(saved)
    arrays = state["lifecycle"]["monitoring"]["baseline"]["stages"][stage]
    arrays[name] = arrays[name][..., :1]
    with pytest.raises(SnapshotError, match="shape"):
        Detector.restore(codec.pack(state))


def test_a_stage_that_is_unknown_or_lacking_is_refused(saved):
    state = codec.unpack(saved)
    stages = state["lifecycle"]["monitoring"]["baseline"]["stages"]
    stages["other"] = stages.pop("whitening")
    for cause in ("no baseline stage 'other'", "whitening"):
        with pytest.raises(SnapshotError, match=cause):
            Detector.restore(codec.pack(state))
        stages.pop("other", None)


def test_a_field_that_the_snapshot_lacks_starts_at_zero(saved):
    """As it does for every stored stream once a field is added."""
    state = codec.unpack(saved)
    monitoring = state["lifecycle"]["monitoring"]
    del monitoring["episode"]["surge"]
    del monitoring["baseline"]["stages"]["autoregression"]["channels"]["backlog"]
    assert Detector.restore(codec.pack(state)).snapshot() == saved


def array_sizes(tree):
    if isinstance(tree, dict):
        return {size for branch in tree.values() for size in array_sizes(branch)}
    return set(tree.shape) if isinstance(tree, np.ndarray) else set()


def test_a_snapshot_holds_no_padding():
    detector = Detector(warmup=500, band=(1, 30), sample_rate=100, window=50)
    detector.update(white(700, 35))
    sizes = array_sizes(codec.unpack(detector.snapshot()))
    assert 35 in sizes
    assert 40 not in sizes


def stored(name):
    with zipfile.ZipFile(arrays.ARCHIVE) as archive:
        return archive.read(name)


def assert_carries_on_as_released(case, phase):
    detector = Detector.restore(stored(f"{case}/{phase}.snapshot"))
    start, said = detector.position, json.loads(stored(f"{case}/{phase}.status.json"))
    assert start == arrays.POSITIONS[phase]
    assert_holds(detector.status(), said, rel=1e-6)
    update = detector.update(arrays.samples_of(case)[start:])
    events = [event.to_dict() for event in update.events]
    expected = [e for e in json.loads(stored(f"{case}/events.json")) if e["index"] >= start]
    # Learning, of the baseline or of the channel that comes to life, may be done better today.
    learns = next(
        (e["index"] for e in expected if e["type"] == "ready" or "recovered" in e.get("code", "")),
        arrays.LENGTH,
    )
    same = min(learns, 800) if start < 800 and learns < arrays.LENGTH else learns
    assert [event["type"] for event in events[-3:]] == [event["type"] for event in expected[-3:]]
    if phase != "learning":
        assert [event["type"] for event in events] == [event["type"] for event in expected]
    count = sum(event["index"] < same for event in expected)
    assert_holds(events[:count], expected[:count], rel=1e-4)
    trace = np.load(io.BytesIO(stored(f"{case}/trace.npy")))[:, start:same]
    # The released gain control went on rising in a lull, which shows in the second decimal.
    np.testing.assert_allclose(np.array(update[1:])[:, : same - start], trace, 1e-4, 5e-2)


@pytest.mark.parametrize("case", arrays.CASES)
@pytest.mark.parametrize("phase", arrays.POSITIONS)
def test_format_1_of_any_width_and_phase_carries_on_as_released(case, phase):
    assert_carries_on_as_released(case, phase)


@pytest.mark.parametrize(
    ("case", "largest"),
    [
        ("28-subspace", 24),
        ("28-known", 24),
        ("28-chart", 24),
        ("40-subspace", 48),
        ("40-chart-known", 48),
    ],
)
@pytest.mark.parametrize("phase", ["monitoring", "alarm"])
def test_format_1_carries_on_in_the_kernels_other_path(case, largest, phase, monkeypatch):
    monkeypatch.setattr(subspace, "LARGEST_NARROW", largest)
    assert_carries_on_as_released(case, phase)


@pytest.mark.parametrize("case", arrays.CASES)
def test_all_that_migrating_gives_is_saved_again(case):
    old = stored(f"{case}/relearning.snapshot")
    migrated, again = codec.unpack(old), codec.unpack(Detector.restore(old).snapshot())
    del migrated["settings"], again["settings"]
    assert_contains(again, migrated)


def assert_contains(tree, part):
    """Fields that format 1 lacked may have been added."""
    if isinstance(part, dict):
        for name, branch in part.items():
            assert_contains(tree[name], branch)
    else:
        np.testing.assert_equal(tree, part)


@pytest.mark.parametrize("rows_per_channel", [5, 30])
def test_the_threshold_shown_is_the_one_enforced_after_the_calibration_changes(
    rows_per_channel, monkeypatch
):
    before = json.loads(stored("28-subspace/monitoring.status.json"))["design"]["threshold"]
    monkeypatch.setattr(evidence, "_ROWS_PER_CHANNEL", rows_per_channel)
    detector = Detector.restore(stored("28-subspace/monitoring.snapshot"))
    shown = detector.design.threshold
    assert shown != pytest.approx(before, rel=0.05)
    slowly = with_change(white(3000, 28), 0, None, 12)
    update = detector.update(slowly)
    alarm = of_type(update.events, "alarm")[0]
    first_above = np.argmax(update.statistic >= shown)
    assert (alarm.threshold, alarm.index) == (shown, 467 + first_above)
