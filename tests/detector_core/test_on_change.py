import numpy as np
import pytest

from detector_core import Detector


def codes(detector, rows):
    return [getattr(event, "code", event.type) for event in detector.update(rows).events]


@pytest.mark.parametrize("on_change", [False, True])
def test_a_value_that_stays_is_flat_unless_it_is_reported_on_change(on_change, any_seed):
    rows = np.random.default_rng(any_seed).standard_normal((4000, 4))
    rows[:, 2], rows[:, 3] = 50, np.round(rows[:, 3])
    rows[2000:2300, 3] = 0
    detector = Detector(warmup=1000, arl=1e8, on_change=on_change)
    assert codes(detector, rows[:2300]).count("channel_flat") == (0 if on_change else 2)
    health = [each["health"] for each in detector.status()["channels"]]
    assert health.count("flat") == (0 if on_change else 2)
    assert "alarm" not in codes(detector, rows[2300:3500])
    rows[:, 2] = 55
    assert "alarm" in codes(detector, rows[3500:])
