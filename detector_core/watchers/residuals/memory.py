"""A bounded memory of the states that the plant has been in, and the distance to the nearest.

It is nearest-neighbour novelty detection, in the manner of MSET (Gross and others 1997). The
training's states are thinned by farthest-point sampling (Gonzalez 1985). Later ones are kept if
they are unlike any other (Hart 1968), in place of the one least recently used. They count once a
block of time has passed, so that a change is not compared with its own beginning. One that raised
an alarm is familiar only once it has gone away and come back often.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector_core import empirical
from detector_core.baseline.robust import column_mean, habit, wanders
from detector_core.calibration.peaks import BLOCKS, PEAKS, highest_of, note, return_level
from detector_core.numerics.arrays import Floats, Records
from detector_core.numerics.compiled import part

Singles = NDArray[np.float32]

SCALE = np.dtype(
    [
        ("length", "i8"),  # of a state, in kept samples
        ("since", "i8"),  # the time at which the latest began
        ("block", "i8"),  # the wait before a new state counts,
        ("pause", "i8"),  # and between two new ones
        ("usual", "f8"),  # a state within this distance is no news
        ("limit", "f8"),  # infinite while the scale raises no alarm
        ("trained", "i8"),  # states, and those with the later ones
        ("stored", "i8"),
        ("newest", "i8"),
        ("strangeness", "f8"),  # of that one
        ("nearest", "i8"),  # of the familiar states,
        ("ratio", "f8"),  # and its distance in limits
        ("before", "f8"),  # that of the state before
        ("peak", "f8"),  # of the block in hand
        *PEAKS,
    ]
)
STORED = np.dtype([("born", "i8"), ("used", "i8"), ("owed", "i1")], align=True)


def scaling(training: Floats, apart: int) -> tuple[Floats, Floats]:
    """Each feature's centre and inverse spread. The second half of them are mean steps."""
    centre, moves = column_mean(training), training[apart:] - training[:-apart]
    least = empirical.LEAST_SPREAD * (1 + centre * (np.arange(len(centre)) >= len(centre) / 2))
    habitual = habit(np.abs(training - centre)) / empirical.SPREADS_IN_HABIT
    walk = empirical.WALK * np.sqrt(column_mean(moves**2)) * wanders(training)
    spread = np.sqrt(column_mean((training - centre) ** 2))
    return centre, 1 / np.max([spread, least, habitual, walk], axis=0)


def fit_scale(scale: np.void, states: Singles, training: Floats, apart: int) -> None:
    """Each state is compared with chosen ones `apart` from it; in the second half, earlier ones."""
    lengths, nearest = (training**2).sum(axis=1), np.full(len(training), np.inf)
    chosen, peaks = [int(np.argmin(lengths))], []
    while len(chosen) < len(states) // 2 and nearest.max() > 1e-6:
        newest = lengths + lengths[chosen[-1]] - 2 * (training @ training[chosen[-1]])
        chosen.append(int(np.argmax(nearest := np.minimum(nearest, newest))))
    for rows in np.array_split(np.arange(len(training)), BLOCKS):
        squares = lengths[rows, None] + lengths[chosen] - 2 * training[rows] @ training[chosen].T
        ages = rows[:, None] - chosen
        hidden = (np.abs(ages) if 2 * rows[0] < len(training) else ages) < apart
        squares = np.where(hidden, np.inf, squares).min(axis=1)
        peaks.append(math.sqrt(squares.max(initial=0.0, where=squares < np.inf)))
    scale["trained"] = scale["stored"] = len(chosen)
    states[: len(chosen)], scale["highest"] = training[chosen], highest_of(peaks)


@part()
def calibrate(scale: Any, least: float, elapsed: float) -> None:
    """Set its limit, once it has seen half a training."""
    level, usual = return_level(scale, elapsed), scale["highest"][-1]
    if 2 * scale["seen"] >= BLOCKS * scale["block"]:
        scale["usual"] = usual
        scale["limit"] = max(level, usual * least, usual + least)


@part(vector_math=True)
def _distance(state: Singles, states: Singles, row: int) -> float:
    """Over the features that `state` has."""
    total = np.float32(0.0)
    for f in range(len(state)):
        difference = state[f] - states[row, f]
        total += difference * difference if difference == difference else np.float32(0.0)
    return math.sqrt(total)


@part()
def recall(
    state: Singles, scale: Any, clock: Any, states: Singles, stored: Records, accepted: Singles
) -> None:
    """Compare a state with the memory, and learn from it. `accepted` has the examples' ranges.

    The search begins where the last one ended, and stops at any familiar state that is no news.
    """
    known = closest = np.inf
    now, usual, row = clock["taken"], scale["usual"], scale["nearest"]
    near = usual + clock["release"] * (scale["limit"] - usual) if clock["learns"] else -1.0
    for _ in range(scale["stored"]):
        entry, distance = stored[row], _distance(state, states, row)
        if distance <= near:
            returned = now - entry["used"] > scale["block"] + clock["age"]
            entry["owed"] -= entry["owed"] > 0 and returned
            entry["used"] = now
        closest = min(closest, distance)
        counts = row < scale["trained"] or now - entry["born"] >= scale["block"]
        if counts and distance < known and not entry["owed"]:
            known, scale["nearest"] = distance, row
            if known <= usual:
                break
        row = row + 1 if row + 1 < scale["stored"] else 0
    for example in range(len(accepted) * (known > usual)):
        outside = outside_of(state, accepted[example])
        known, closest = min(known, outside), min(closest, outside)
    ratio = max(min(known, 1e30) - usual, 0.0) / (scale["limit"] - usual)
    # A blip fills only one state, and so counts for half.
    scale["ratio"], scale["before"] = min(ratio, (ratio + scale["before"]) / 2), ratio
    in_alarm = clock["holds"] or ratio >= 1.0
    if clock["learns"] and closest > usual:
        row = _place_for(scale, now, stored)
        if closest > scale["strangeness"]:  # of the states within a pause, the strangest is kept
            scale["strangeness"], nearest = min(closest, 1e30), states[scale["nearest"]]
            stored[row]["used"], stored[row]["owed"] = now, clock["often"] * in_alarm
            for f in range(len(state)):
                states[row, f] = nearest[f] if np.isnan(state[f]) else state[f]
    scale["peak"] = max(scale["peak"], known) if clock["learns"] and not in_alarm else np.inf
    if now % scale["block"] < scale["length"]:
        if scale["peak"] < np.inf:
            note(scale, scale["peak"])
            calibrate(scale, clock["least"], scale["block"])
        scale["peak"] = 0.0


@part()
def outside_of(state: Singles, ends: Singles) -> float:
    """The distance from a box with these lows and highs."""
    total = 0.0
    for f, value in enumerate(state):
        total += 0.0 if np.isnan(value) else max(ends[0, f] - value, value - ends[1, f], 0.0) ** 2
    return math.sqrt(total)


@part()
def _place_for(scale: Any, now: int, stored: Records) -> int:
    row: int = scale["newest"]
    if scale["stored"] == scale["trained"] or now - stored[row]["born"] >= scale["pause"]:
        row = min(scale["stored"], len(stored) - 1)
        for other in range(scale["trained"], len(stored) * (scale["stored"] == len(stored))):
            row = other if stored[other]["used"] < stored[row]["used"] else row
        scale["newest"], scale["stored"] = row, max(scale["stored"], row + 1)
        stored[row]["born"], scale["strangeness"] = now, 0.0
    return row
