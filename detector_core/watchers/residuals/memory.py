"""A bounded memory of the states that the plant has been in, and the distance to the nearest.

It is nearest-neighbour novelty detection, in the manner of MSET (Gross and others 1997). The
training's states are thinned by farthest-point sampling (Gonzalez 1985). Later ones are kept if they
are unlike any other (Hart 1968), in place of the one least recently used. They count once a block
of time has passed, so that a change is not compared with its own beginning. One that raised an
alarm is familiar only once it has gone away and come back often.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector_core.calibration.peaks import BLOCKS, PEAKS, highest_of, note, return_level
from detector_core.numerics.arrays import Floats, Records
from detector_core.numerics.compiled import kernel

Singles = NDArray[np.float32]

SCALE = np.dtype(
    [
        ("length", "i8"),  # of a state, in kept samples
        ("since", "i8"),  # the time at which the latest began
        ("block", "i8"),  # the wait before a new state counts,
        ("pause", "i8"),  # and between two new ones
        ("often", "i8"),
        ("clean", "f8"),
        ("least", "f8"),  # of the limit: so many times the usual distance, and so much more
        ("usual", "f8"),  # a state within this distance is no news
        ("limit", "f8"),  # infinite while the scale raises no alarm
        ("trained", "i8"),  # states, and those with the later ones
        ("stored", "i8"),
        ("newest", "i8"),
        # For the familiar states, and for all that count: the nearest, and its distance in limits.
        ("nearest", "i8", 2),
        ("ratio", "f8", 2),
        ("peak", "f8"),  # of the block in hand
        *PEAKS,
    ]
)
STORED = np.dtype(
    [("born", "i8"), ("used", "i8"), ("owed", "i8"), ("distance", "f8"), ("reach", "f8")]
)
FAMILIAR, COUNTED = range(2)


def fit_scale(scale: np.void, states: Singles, training: Floats, apart: int) -> None:
    """Each state of the training is compared with the chosen ones that lie `apart` from it."""
    lengths, nearest = (training**2).sum(axis=1), np.full(len(training), np.inf)
    chosen, peaks = [int(np.argmin(lengths))], []
    while len(chosen) < len(states) // 2 and nearest.max() > 1e-6:
        newest = lengths + lengths[chosen[-1]] - 2 * (training @ training[chosen[-1]])
        chosen.append(int(np.argmax(nearest := np.minimum(nearest, newest))))
    for rows in np.array_split(np.arange(len(training)), BLOCKS):
        squares = lengths[rows, None] + lengths[chosen] - 2 * training[rows] @ training[chosen].T
        squares = np.where(np.abs(rows[:, None] - chosen) < apart, np.inf, squares).min(axis=1)
        peaks.append(math.sqrt(squares.max(initial=0.0, where=squares < np.inf)))
    scale["trained"] = scale["stored"] = len(chosen)
    states[: len(chosen)], scale["highest"] = training[chosen], highest_of(peaks)


@kernel()
def calibrate(scale: Any, elapsed: float) -> None:
    """Set its limit, once it has seen half a training."""
    level, usual = return_level(scale, elapsed), scale["highest"][-1]
    if 2 * scale["seen"] >= BLOCKS * scale["block"]:
        scale["usual"] = usual
        scale["limit"] = max(level, usual * scale["least"], usual + scale["least"])


@kernel(vector_math=True, inline=True)
def _distance(state: Singles, states: Singles, row: int) -> float:
    """Over the features that `state` has."""
    total = np.float32(0.0)
    for f in range(len(state)):
        difference = state[f] - states[row, f]
        total += difference * difference if difference == difference else np.float32(0.0)  # noqa: PLR0124
    return math.sqrt(total)


@kernel()
def recall(
    state: Singles, scale: Any, clock: Any, states: Singles, stored: Records, accepted: Singles
) -> None:
    """Compare a state with the memory, and learn from it. `accepted` has the examples' ranges.

    The search begins where the last one ended, and stops at any familiar state that is no news.
    """
    known = counted = closest = np.inf
    now, usual, row = clock["taken"], scale["usual"], scale["nearest"][FAMILIAR]
    near = usual + clock["release"] * (scale["limit"] - usual) if clock["learns"] else -1.0
    for _ in range(scale["stored"]):
        entry = stored[row]
        distance = _distance(state, states, row) - entry["reach"]
        if distance <= near:
            entry["owed"] -= entry["owed"] > 0 and now - entry["used"] >= scale["block"]
            entry["used"] = now
        closest = min(closest, distance)
        if row < scale["trained"] or now - entry["born"] >= scale["block"]:
            if distance < counted:
                counted, scale["nearest"][COUNTED] = distance, row
            if distance < known and not entry["owed"]:
                known, scale["nearest"][FAMILIAR] = distance, row
                if known <= usual:
                    break
        row = row + 1 if row + 1 < scale["stored"] else 0
    for example in range(len(accepted) * (known > usual)):
        low, high, outside = accepted[example, 0], accepted[example, 1], 0.0
        for f in range(len(state)):
            outside += (
                0.0 if np.isnan(state[f]) else max(low[f] - state[f], state[f] - high[f], 0.0) ** 2
            )
        outside = math.sqrt(outside)
        known, counted, closest = min(known, outside), min(counted, outside), min(closest, outside)
    for kind, distance in ((FAMILIAR, known), (COUNTED, counted)):
        scale["ratio"][kind] = max(min(distance, 1e30) - usual, 0.0) / (scale["limit"] - usual)
    in_alarm = clock["unfamiliar"] or scale["ratio"][FAMILIAR] >= 1.0
    if clock["learns"] and closest > usual:
        _store(
            state,
            min(closest, 1e30),
            clock["knee2"] * max(min(known, 1e30) - scale["limit"], 0.0),
            scale,
            now,
            in_alarm,
            states,
            stored,
        )
    scale["peak"] = max(scale["peak"], known) if clock["learns"] and not in_alarm else np.inf
    if now % scale["block"] < scale["length"]:
        if scale["peak"] < np.inf:
            note(scale, scale["peak"])
            calibrate(scale, scale["block"])
        scale["peak"] = 0.0


@kernel()
def _store(
    state: Singles,
    distance: float,
    reach: float,
    scale: Any,
    now: int,
    in_alarm: bool,
    states: Singles,
    stored: Records,
) -> None:
    """Of the states within a pause, the strangest is kept. What it lacks, the nearest gives."""
    row = scale["newest"]
    if scale["stored"] == scale["trained"] or now - stored[row]["born"] >= scale["pause"]:
        row = min(scale["stored"], len(stored) - 1)
        for other in range(scale["trained"], len(stored) * (scale["stored"] == len(stored))):
            row = other if stored[other]["used"] < stored[row]["used"] else row
        scale["newest"], scale["stored"] = row, max(scale["stored"], row + 1)
        stored[row]["born"], stored[row]["distance"] = now, 0.0
    entry = stored[row]
    if distance > entry["distance"]:
        entry["used"], entry["distance"], entry["owed"] = now, distance, scale["often"] * in_alarm
        entry["reach"] = reach
        if in_alarm and row % 2:
            entry["reach"] = entry["owed"] = 0
            for f in range(len(state)):
                if (
                    abs(state[f] - states[scale["nearest"][FAMILIAR], f])
                    > scale["usual"] * scale["clean"]
                ):
                    state[f] = np.nan
        for f in range(len(state)):
            states[row, f] = (
                states[scale["nearest"][FAMILIAR], f] if np.isnan(state[f]) else state[f]
            )
