"""The CUSUMs of the bins' scores, the ends of their episodes, and the tracking of their noise.

A cell is one bin, or a pool of every second bin in a range. Those are nearly independent, which
neighbours are not.
"""

import math
from typing import Any

import numpy as np

from detector_core.numerics.arrays import Flags, Floats, Integers, Records
from detector_core.numerics.compiled import kernel, part
from detector_core.watchers.spectral.limits import STEPS

CELL = np.dtype(
    [
        # Fitted. Bins count from the first that is watched.
        ("first", "i8"),
        ("bins", "i8"),
        ("variance", "f8"),  # of the baseline's relative error
        ("misfit", "f8"),  # the part of that error which the warm-up itself showed
        ("margin", "f8"),  # the power that it allows for the misfit and for bursts
        ("wander", "f8"),  # the standard deviation of its log power in the warm-up
        ("scale", "f8"),  # the power that it allows for all of those
        ("accepted", "f8"),  # and that which accepted examples reach, if any do
        ("drift", "f8"),
        ("threshold", "f8"),
        # Running.
        ("value", "f8"),
        ("age", "i8"),  # frames since that left zero
        ("level", "f8"),  # while it holds an episode, its recent score; otherwise zero
        ("fall", "f8"),  # a CUSUM of the log odds that this is over
        ("since", "i8"),  # the sample at which it first held in this episode; otherwise zero
        ("plain_since", "i8"),  # the same for when its level first became plain
    ]
)
BANDS = 16  # in which the noise is followed
BAND = np.dtype(
    [
        ("unsteady", "i8"),
        ("louder", "f8"),  # how far its power has risen
    ]
)
_MOST_TRACKED = 10.0  # a band that rises further is an alarm, however slowly it does
_RISEN = 1.2  # beyond chance
_TOLERANCE = 1.1  # three standard errors of a tracked power
_CLIP = 4.0
_CLIPPED_MEAN = 1 - math.exp(-_CLIP)
OVER = 12.0  # log odds
_PLAIN = 2.5  # times the drift: a level that no marginal event reaches by chance
_EDGE, _WIDE = 4, 16  # bins
TURNING = 6  # frames that a direction may take to find a plain tone
_FAINTEST = 1.5  # level, over noise and as a multiple of the drift's: it ends below the drift
_LEVEL_MEMORY = 8
_LOUDEST = 100.0


@kernel(allocates=True)
def follow(
    scores: Floats, at: Integers, cells: Records, bands: Records, pace: float, shown: Floats
) -> Flags:
    """Take the scores of frames that end at these samples, and return where a cell has turned.

    `shown` gets the highest statistic over its threshold. Noise is followed at `pace` a score.
    """
    bins, count = scores.shape[1], len(bands)
    turned, heard = np.zeros(len(scores), np.bool_), np.empty(bins)
    holding = np.empty(count, np.int64)
    for t in range(len(scores)):
        for f in range(bins):
            band = bands[f * count // bins]
            heard[f] = scores[t, f] / max(band["louder"] / _TOLERANCE, 1.0)
        holding[:], shown[t], held, holds = 0, 0.0, False, False
        for i in range(len(cells)):
            cell, total = cells[i], 0.0
            for j in range(cell["bins"]):
                total += heard[cell["first"] + 2 * j]
            level, age = cell["level"], cell["age"]
            held |= level > 0.0
            ratio = _add(cell, total / cell["bins"] / max(cell["scale"], cell["accepted"]))
            shown[t] = max(shown[t], ratio)
            if level and not cell["level"]:
                plain = level > _PLAIN * cell["drift"] or cell["bins"] >= _WIDE
                _end_beside(cells, cell, plain, age + TURNING)
        for i in range(len(cells)):
            cell = cells[i]
            if cell["level"] > 0.0:
                holds = True
                for j in range(cell["bins"]):
                    holding[(cell["first"] + 2 * j) * count // bins] += 1
                if not cell["since"]:
                    cell["since"] = at[t]
                if not cell["plain_since"] and cell["level"] > _PLAIN * cell["drift"]:
                    cell["plain_since"], turned[t] = at[t], True
        turned[t] |= holds != held
        if pace:
            _track(scores[t], bands, holding, pace)
    return turned


@part()
def _track(scores: Floats, bands: Records, holding: Integers, pace: float) -> None:
    """Follow each band's noise, unless cells in it hold.

    On unsteady noise, a band that is loud throughout is followed even then, since it may never
    come back. One that has risen by itself is unsteady from then on, whatever its warm-up showed.
    """
    bins, count = len(scores), len(bands)
    for f in range(bins):
        b = f * count // bins
        band = bands[b]
        if not holding[b] or (band["unsteady"] and holding[b] * count >= bins / 2):
            change = min(scores[f] / band["louder"], _CLIP) - _CLIPPED_MEAN
            risen = band["louder"] * (1 + change * pace)
            band["louder"] = min(max(risen, 1 / _TOLERANCE), _MOST_TRACKED)
    for band in bands:
        band["unsteady"] |= band["louder"] > _RISEN + 5 * math.sqrt(pace / 2)


@part()
def _add(cell: Any, energy: float) -> float:
    """One frame's score. Returns the statistic over its threshold; at least 1 while it holds."""
    drift, threshold, level = cell["drift"], cell["threshold"], cell["level"]
    if level == 0.0:
        value = cell["value"] = max(cell["value"] + min(energy - drift, threshold / STEPS), 0.0)
        cell["age"] = (cell["age"] + 1) * (value > 0.0)
        if value >= threshold:
            cell["level"] = drift + value / cell["age"]
        return float(value / threshold)
    cell["age"] += 1
    odds = cell["bins"] * (math.log(level) - energy * (1 - 1 / level))
    cell["fall"] = max(cell["fall"] + odds, 0.0)
    if cell["fall"] == 0.0:
        level += (min(energy, _LOUDEST) - level) / _LEVEL_MEMORY
        cell["level"] = max(level, 1 + _FAINTEST * (drift - 1))
    elif cell["fall"] >= OVER:
        _end(cell)
        return 0.0
    return float(max(energy / drift, 1.0))


@part()
def _end(cell: Any) -> None:
    cell["value"] = cell["level"] = cell["fall"] = 0.0
    cell["age"] = 0


@part()
def _end_beside(cells: Records, ended: Any, plain: bool, age: int) -> None:
    """Cells beside one that has ended need less proof, unless they are older than so many frames.

    Once a plain one has ended, they need hardly any.
    """
    low, high = ended["first"] - _EDGE, ended["first"] + 2 * ended["bins"] - 2 + _EDGE
    for fall in (OVER / 4, 0.0):
        for i in range(len(cells) if fall or plain else 0):
            cell = cells[i]
            beside = low <= cell["first"] + 2 * cell["bins"] - 2 and cell["first"] <= high
            if beside and cell["fall"] > fall and cell["age"] <= age:
                plain |= cell["level"] > _PLAIN * cell["drift"]
                _end(cell)
