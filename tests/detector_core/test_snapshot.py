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
from tests.fixtures import make_format_2 as format_2
from tests.fixtures.make_snapshots_1 import ARCHIVE, POSITIONS, SETTINGS
from tests.signals import assert_holds

SLACK = 60  # samples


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
    if state in ("monitoring", "alarm"):
        assert_same_episodes(events, expected, exactly="noise_power" in SETTINGS[name])


def assert_same_episodes(events, expected, *, exactly):
    """On a learned baseline, this release derives its own limits from the stored evidence."""
    assert [event["type"] for event in events] == [event["type"] for event in expected]
    if exactly:
        assert_holds(events, expected, rel=1e-4)
    for event, then in zip(events, expected, strict=True):
        assert event["index"] == pytest.approx(then["index"], abs=SLACK)
        assert event.get("pattern") == then.get("pattern")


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
        ("autoregression", "predictors"),
        ("whitening", "matrix"),
        ("whitening", "patterns"),
        ("gain", "gains"),
    ],
)
def test_arrays_that_do_not_fit_never_reach_a_kernel(saved, stage, name):
    state = codec.unpack(saved)
    arrays = state["lifecycle"]["monitoring"]["baseline"]["stages"][stage]
    arrays[name] = arrays[name][:, :1]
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
    is_known = detector.settings.noise_power is not None
    assert_holds(detector.status(), said if is_known else without_limits(said), rel=1e-6)
    update = detector.update(arrays.samples_of(case)[start:])
    events = [event.to_dict() for event in update.events]
    expected = [e for e in json.loads(stored(f"{case}/events.json")) if e["index"] >= start]
    assert [event["type"] for event in events[-3:]] == [event["type"] for event in expected[-3:]]
    if phase != "learning":
        assert_same_episodes(events, expected, exactly=is_known)
    if is_known:
        trace = np.load(io.BytesIO(stored(f"{case}/trace.npy")))[:, start:]
        np.testing.assert_allclose(np.array(update[1:]), trace, 1e-4, 1e-4)


def without_limits(status):
    """What an upgrade must keep of a learned stream's status."""
    kept = {name: status[name] for name in status.keys() - {"design", "calibration", "channels"}}
    channels = [
        {name: each[name] for name in each if not name.startswith("detectable")}
        for each in status["channels"]
    ]
    return kept | {"channels": channels}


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
def test_a_migrated_stream_is_saved_whole(case):
    migrated = Detector.restore(stored(f"{case}/relearning.snapshot"))
    again, rest = (
        Detector.restore(migrated.snapshot()),
        arrays.samples_of(case)[migrated.position :],
    )
    assert again.update(rest).events == migrated.update(rest).events
    assert again.snapshot() == migrated.snapshot()


def stored_2(name):
    with zipfile.ZipFile(format_2.ARCHIVE) as archive:
        return archive.read(name)


@pytest.mark.parametrize("case", format_2.CASES)
@pytest.mark.parametrize("phase", format_2.POSITIONS)
def test_format_2_goes_on_with_its_episode_patterns_and_examples(case, phase):
    detector = Detector.restore(Detector.restore(stored_2(f"{case}/{phase}.snapshot")).snapshot())
    said, start = json.loads(stored_2(f"{case}/{phase}.status.json")), format_2.POSITIONS[phase]
    is_known = detector.settings.noise_power is not None
    assert_holds(detector.status(), said if is_known else without_limits(said), rel=1e-6)
    times = format_2.START_TIME + np.arange(start, format_2.LENGTH) / format_2.RATE
    events = [e.to_dict() for e in detector.update(format_2.samples_of(case)[start:], times).events]
    expected = json.loads(stored_2(f"{case}/{phase}.events.json"))
    # Nothing clips in these samples: that release took chance repeats during SHIFT for a limit.
    expected = [event for event in expected if event.get("code") != "clipping"]
    if phase == "learning":  # a baseline that is yet to be fitted is this release's own
        assert [e["type"] for e in events[:5]] == [e["type"] for e in expected[:5]]
    else:
        assert_same_episodes(events, expected, exactly=is_known)


def test_a_stream_from_format_2_gains_a_memory_that_knows_its_examples():
    detector = Detector.restore(stored_2("plain/monitoring.snapshot"))
    calm, repeat = format_2.samples_of("plain")[:2400], slice(5100, 5500)
    samples = np.vstack([calm, calm[::-1], format_2.samples_of("plain")[repeat], calm[:500]])
    assert of_type(detector.update(samples).events, "alarm") == []
    stuck = np.column_stack([calm[:60, :3], np.full(60, 20.0)])
    [alarm] = of_type(detector.update(stuck).events, "alarm")
    assert (alarm.cause, alarm.channels[0].name) == ("unfamiliar", "d")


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
