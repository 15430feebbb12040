"""`accept` teaches a pattern as normal, and `learning_paused` keeps anything from being learned."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from detector_core import Detector, DetectorError
from detector_core.baseline.accepted.regimes import Regimes
from tests.detector_core.signals import as_json, codes, coloured, of_type, white, with_change

OWN, OTHER = [1, 2, 0, 0], [0, 1, -2, 1]
STREAMS = {
    "known": {"noise_power": 1.0},
    "learned": {"warmup": 3000},
    "adaptive": {"warmup": 3000, "method": "adaptive"},
    "band": {"warmup": 3000, "sample_rate": 100, "band": (5, 20)},
    "min_sensors": {"warmup": 3000, "min_sensors": 2},
    "spectral": {"warmup": 3000, "method": "spectral"},
}


def monitoring(**given):
    detector = Detector(**given)
    detector.update(white(3000))
    return detector


def burst(snr, direction=OWN, seed=1):
    return with_change(white(1500, seed=seed), 300, 700, snr, direction, seed + 50)


def alarms(detector, samples):
    """On a copy, so that one trial does not affect the next."""
    return of_type(Detector.restore(detector.snapshot()).update(samples).events, "alarm")


@pytest.mark.parametrize("stream", STREAMS)
def test_the_pattern_stops_alarming_and_nothing_else_does(stream):
    detector = monitoring(**STREAMS[stream])
    assert of_type(detector.update(burst(30)).events, "alarm")
    detector.accept(burst(30)[100:900])
    for seed, snr in ((2, 30), (3, 40), (4, 8)):
        assert not alarms(detector, burst(snr, seed=seed))
    assert alarms(detector, burst(600, seed=5))
    assert alarms(detector, burst(8, OTHER, seed=6))
    assert alarms(detector, with_change(burst(30, seed=7), 400, 700, 30, OTHER))
    detector.retract()
    assert alarms(detector, burst(30, seed=2))


def test_a_blend_of_accepted_patterns_is_still_new():
    detector = monitoring(noise_power=1.0)
    for seed, direction in enumerate(np.eye(4)):
        detector.accept(burst(20, direction, seed))
    assert not any(alarms(detector, burst(20, direction, 9)) for direction in np.eye(4))
    assert alarms(detector, burst(10, [1, 1, 1, 1], 9))


@pytest.mark.parametrize("shift", ["level", "noise"])
def test_a_lasting_shift_ends_its_episode_with_no_warmup(shift):
    samples = coloured(16_000, common=1.0)
    if shift == "level":
        samples[4000:] += [40, -25, 0, 0]
    else:
        samples = with_change(samples, 4000, None, 40, OWN)
    detector = Detector(warmup=3000)
    detector.update(samples[:5500])
    assert detector.state == "alarm"
    assert of_type(detector.accept(samples[3800:5500]), "clear")
    assert detector.state == "monitoring"
    assert alarms(detector, with_change(samples[5500:5900], 20, None, 6, OTHER))
    assert not of_type(detector.update(samples[5500:]).events, "alarm", "ready")
    detector.retract()
    assert alarms(detector, samples[:-4000:-1])


def test_another_open_episode_stays_open():
    detector = monitoring(warmup=3000)
    detector.update(burst(30, OTHER)[:600])
    assert not of_type(detector.accept(burst(30)), "clear")
    assert detector.state == "alarm"


def test_a_tone_is_accepted_at_its_own_frequency_alone():
    def tone(frequency, amplitude, seed):
        rows = np.arange(6000)[:, None]
        wave = np.sin(2 * np.pi * frequency * rows + seed) * (abs(rows - 2500) < 2000)
        return white(6000, seed=seed) + amplitude * wave * [1, 1, 0, 0]

    detector = monitoring(warmup=3000, method="spectral")
    assert alarms(detector, tone(0.11, 0.4, 1))
    detector.accept(tone(0.11, 0.4, 1))
    assert not alarms(detector, tone(0.11, 0.4, 2))
    assert alarms(detector, tone(0.11, 1.6, 3))
    assert alarms(detector, tone(0.31, 0.4, 4))


def test_the_cost_in_sensitivity_is_stated():
    detector = monitoring(warmup=3000)
    before = [channel["detectable"] for channel in detector.status()["channels"]]
    events = detector.accept(burst(900, [1, 0, 0, 0]))
    after = [channel["detectable"] for channel in detector.status()["channels"]]
    assert (codes(events), events[0].channel_names) == (["low_sensitivity"], ("0",))
    assert after[1:] == pytest.approx(before[1:], rel=0.02)
    assert not alarms(detector, burst(after[0] ** 2 / 8, [1, 0, 0, 0], 2))
    assert alarms(detector, burst(after[0] ** 2 * 2, [1, 0, 0, 0], 2))


def test_noise_alone_teaches_nothing():
    detector, untaught = monitoring(noise_power=1.0), monitoring(noise_power=1.0)
    detector.accept(white(2000, seed=3))
    assert as_json(detector.update(burst(2)).events) == as_json(untaught.update(burst(2)).events)


@pytest.mark.parametrize("stream", ["known", "learned", "min_sensors", "spectral"])
def test_calls_snapshots_and_retuning_change_nothing(stream):
    detector = monitoring(**STREAMS[stream])
    detector.accept(burst(30), name="$array")
    detector.retune(arl=1e5)
    samples = np.vstack([burst(30, seed=2), burst(900, seed=3)])
    snapshot = detector.snapshot()
    whole = detector.update(samples)
    assert detector.status()["accepted"] == ["$array"]
    assert of_type(whole.events, "alarm")[0].index > 3000 + 1500

    @settings(max_examples=5)
    @given(st.lists(st.integers(1, len(samples) - 1), min_size=1, max_size=4, unique=True))
    def check(cuts):
        saved, events, statistic = snapshot, [], []
        for part in np.split(samples, sorted(cuts)):
            update = (copy := Detector.restore(saved)).update(part)
            saved, events = copy.snapshot(), events + update.events
            statistic.append(update.statistic)
        assert as_json(events) == as_json(whole.events)
        np.testing.assert_array_equal(np.concatenate(statistic), whole.statistic)

    check()


def test_the_kernel_against_a_naive_reference():
    """While one regime is plainly on, a sample is whitened by the covariance of its strength."""
    random = np.random.default_rng(0)
    mixing = np.array([[30.0, 0, 10, 0, 0], [0, 12, 0, 5, 0]])
    stage = Regimes.none_yet(5)
    stage.add(white(400, 5) + random.standard_normal((400, 2)) @ mixing, None)
    rows = white(300, 5, seed=1) + 1.5 * random.standard_normal((300, 2)) @ mixing
    (_, headroom, ceiling, *_), axes, powers = stage.regimes[0], stage.axes, stage.powers
    expected, level, jolt = [], 0.0, 0.0
    for row in rows:
        variances = min(np.mean((axes @ row) ** 2 / powers) * headroom, ceiling) * powers
        energy = np.minimum((axes @ row) ** 2, variances).sum()
        jolt, level = max(0.6 * jolt, energy - 16 * max(level, 1)), level + (energy - level) / 8
        floor = 1 + 0.02 * energy + jolt
        values, vectors = np.linalg.eigh(
            floor * np.eye(5) + axes.T * np.maximum(variances - floor, 0) @ axes
        )
        expected.append(vectors / np.sqrt(values) @ vectors.T @ row)
    stage.excuse(rows)
    assert len(axes) == 2
    np.testing.assert_allclose(rows, expected, atol=1e-9)


def test_names_room_and_refusals():
    detector = Detector(noise_power=1.0)
    for _ in range(65):
        detector.accept(burst(30)[250:350])
    assert (len(detector.accepted), detector.accepted[0], detector.accepted[-1]) == (64, "2", "65")
    snapshot = detector.snapshot()
    for call, words in [
        (lambda: detector.accept(white(5)), "16 to"),
        (lambda: detector.accept(white(50, 3)), "expected 4 values"),
        (lambda: detector.accept(np.full((50, 4), np.nan)), "missing"),
        (lambda: detector.accept(white(50), name=""), "a name"),
        (lambda: detector.retract("1"), "accepted"),
        (lambda: Detector(channels=4).accept(white(50)), "warm-up"),
    ]:
        with pytest.raises(DetectorError, match=words):
            call()
    assert detector.snapshot() == snapshot


def test_a_new_baseline_forgets_them():
    detector = monitoring(warmup=3000)
    detector.accept(burst(30))
    detector.relearn()
    detector.update(white(3000, seed=8))
    assert detector.accepted == ()
    assert alarms(detector, burst(30, seed=2))


@pytest.mark.parametrize("stream", ["learned", "spectral"])
def test_nothing_is_learned_while_learning_is_paused(stream):
    learned = "noise", "detectable", "detectable_tone", "expected"

    def sensitivity_after_creeping_noise(paused):
        detector = monitoring(**STREAMS[stream])
        before = detector.status()
        detector.learning_paused = paused
        detector = Detector.restore(detector.snapshot())
        detector.update(white(30_000, seed=5) * np.linspace(1, 1.15, 30_000)[:, None])
        return [
            (
                [[c[name] for name in learned] for c in each["channels"]],
                each["design"],
                each["spectrum"],
            )
            for each in (before, detector.status())
        ]

    before, after = sensitivity_after_creeping_noise(paused=True)
    assert before == after
    before, after = sensitivity_after_creeping_noise(paused=False)
    assert before != after


def test_a_paused_warmup_takes_no_samples():
    detector = Detector(warmup=1000)
    detector.update(white(400))
    detector.learning_paused = True
    detector.update(100 * white(5000))
    assert detector.status()["warmup"] == {"seen": 400, "needed": 1000}
    detector.learning_paused = False
    assert of_type(detector.update(white(600, seed=1)).events, "ready")
    assert alarms(detector, burst(4))
