import numpy as np
import pytest
from pydantic import ValidationError

from detector_core import Detector, Settings


@pytest.mark.parametrize(
    ("given", "mend"),
    [
        ({"treshold": 3}, "did you mean 'threshold'"),
        ({"false_alarm_every": "1d"}, "needs sample_rate"),
        ({"false_alarm_every": "soon", "sample_rate": 1}, "such as '90s'"),
        ({"false_alarm_every": "1d", "sample_rate": 1, "arl": 100}, "only one"),
        ({"band": [1, 2]}, "needs sample_rate"),
        ({"band": [1, 10], "sample_rate": 20}, "half the sample_rate"),
        ({"band": [1, 2], "sample_rate": 1e9}, "at least 100 Hz"),
        ({"noise_power": 1, "warmup": 100}, "drop one"),
        ({"warmup": 5}, "greater than or equal to 20"),
        ({"method": "exact"}, "needs direction"),
        ({"method": "adaptive", "snr": 2}, "takes no snr"),
        ({"drift": 0.9}, "must exceed 1"),
        ({"channels": ["a", "a"]}, "twice"),
        ({"channels": 2, "known_subspace": [[1, 0, 0]]}, "needs 2 numbers"),
        ({"channels": 3, "known_subspace": [[1, 1, 0], [2, 2, 0]]}, "blend"),
        (
            {"channels": 2, "known_subspace": [[1, 1]], "method": "exact", "direction": [3, 3]},
            "inside known_subspace",
        ),
        ({"snr": float("nan")}, "finite"),
    ],
)
def test_contradictions_are_refused_with_the_mend(given, mend):
    with pytest.raises(ValidationError, match=mend):
        Settings(**given)


def test_a_duration_sets_the_arl_and_follows_the_sample_rate():
    settings = Settings(false_alarm_every="12h", sample_rate=20)
    assert settings.arl == 864_000
    assert settings.changed(sample_rate=10).arl == 432_000
    assert settings.changed(arl=500).false_alarm_every is None
    assert Detector.restore(Detector(settings).snapshot()).settings == settings


def test_numpy_values_and_keywords_on_top_of_settings():
    detector = Detector(Settings(snr=np.float32(2)), channels=np.int64(3))
    assert detector.settings == Settings(snr=2.0, channels=3)


@pytest.mark.parametrize("named", [{"context": ["0"]}, {"min_sensors": 2}])
def test_a_huge_count_is_refused_before_its_channels_are_named(named):
    with pytest.raises(ValueError, match="at most 16384 channels"):
        Settings(channels=2**31, **named)
