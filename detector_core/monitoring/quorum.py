"""With `min_sensors`: whether what the method has found lies on enough sensors."""

import math

import numpy as np

from detector_core.baseline.robust import block_means
from detector_core.calibration.thresholds import Calibration
from detector_core.design.paper import information
from detector_core.inputs.sensors import Sensor
from detector_core.monitoring.pattern import leading
from detector_core.monitoring.recent import RecentSamples
from detector_core.numerics.arrays import Floats, unit_vector
from detector_core.settings import Settings

_TAIL = 0.6  # the width of the Tracy-Widom law's upper tail, for a few channels
_BLOCK = 8
_FAR_LOUDER = 4.0


def has_quorum(
    recent: RecentSamples, length: int, settings: Settings, mixing: Floats, calibration: Calibration
) -> bool:
    """Whether a pattern in the latest samples has a part that too few sensors cannot explain.

    A shared pattern may be too weak on each sensor for the screen to notice. It is tested over
    `length` samples; and over more, since it may have failed this test before.
    """
    sensors, fewer = settings.sensors_among(len(mixing)), settings.min_sensors - 1
    inflation = calibration.inflation().for_threshold
    while True:
        white = recent.latest(length, screened=True)
        pattern = leading(white, 1)[1][0]
        own = _span_of_loudest(recent.latest(length), pattern, mixing, sensors, fewer)
        if _reaches_beyond(white, own, inflation, min(len(white) / calibration.model.arl, 0.01)):
            return True
        if length >= len(recent.samples):
            return False
        length *= 2


def _span_of_loudest(
    rows: Floats, pattern: Floats, mixing: Floats, sensors: list[Sensor], count: int
) -> Floats:
    """Orthonormal columns for all that bursts on the `count` loudest sensors could be.

    Whitening spreads a burst, so each sensor is taken out before the next is chosen.
    """
    columns: list[int] = []
    own = np.zeros((mixing.shape[1], 0))
    for _ in range(count):
        rest = mixing - mixing @ own @ own.T
        rest /= np.maximum(np.linalg.norm(rest, axis=1, keepdims=True), 1e-150)
        rest[columns] = 0.0
        parts = np.maximum(((rows @ rest.T) ** 2).mean(axis=0) - 1, 0.0) + (rest @ pattern) ** 2
        columns += max(sensors, key=lambda sensor: parts[list(sensor.columns)].sum()).columns
        own = np.linalg.qr(mixing[columns].T)[0]
    return own


def _reaches_beyond(white: Floats, own: Floats, inflation: float, chance: float) -> bool:
    """Likelihood ratio tests of the pattern's weights outside the orthonormal columns `own`, and
    of a pattern that lies outside them altogether."""
    inside = white @ own
    outside, pattern = white - inside @ own.T, leading(white, 1)[1][0]
    beyond = unit_vector(pattern - own @ (own.T @ pattern))
    whole, few, rest, along = (
        2 * len(white) * information(max(float(leading(part, 1)[0][0]), 1.0)) / inflation
        for part in (white, inside, outside, outside @ beyond[:, None])
    )
    # What the largest eigenvalue of noise would give: its edge, and a tail beyond that.
    by_chance = 2 * (math.sqrt(white.shape[1]) + _TAIL * math.sqrt(-math.log(chance))) ** 2
    # A sensor that loses gain is correlated with the noise that the others share, but adds none.
    return bool(rest > by_chance or (whole - few > by_chance and along > -2 * math.log(chance)))


def newly_loud(rows: Floats, sensors: list[Sensor]) -> int:
    """How many sensors are far louder in the last quarter of the rows than anywhere before."""
    power = block_means(rows[::-1] ** 2, _BLOCK)
    if len(power) < 4:
        return len(sensors)
    now, before = (part.max(axis=0) for part in np.split(power, [len(power) // 4]))
    louder = now > _FAR_LOUDER * np.maximum(before, 1.0)
    return sum(bool(louder[list(sensor.columns)].any()) for sensor in sensors)
