"""Threshold and delay of the adaptive method."""

# The strengths of change that the bank's members stand for, each with the same prior weight.
MEMBER_SNRS = (0.4, 0.7, 1.1, 1.9, 3.6, 7.5, 16.0, 36.0)


def alarm_rate_factor(dimension: int, threshold: float) -> float:
    """The false-alarm rate over its guaranteed bound, exp(-threshold)."""
    return 0.45


def expected_delay(dimension: int, threshold: float, snr: float) -> float:
    """Mean delay after a long stretch of noise."""
    return 6 * threshold + 3.5 * dimension
