"""Drift, which is too slow for the method: a Shewhart chart on each of three views of a channel.

The views are its residual, what its neighbours leave of that, and the logarithm of its noise. Each
is measured from its centre in the training. Its limit comes from the peaks of the excursions that
came back to that centre, so a change that does not come back never widens it.
"""

import math
from typing import Any

import numpy as np

from detector_core import empirical
from detector_core.baseline.robust import column_mean
from detector_core.calibration.peaks import PEAKS, highest_of, note
from detector_core.numerics.arrays import Floats, Records
from detector_core.numerics.compiled import kernel
from detector_core.watchers.latch import LATCH, latch
from detector_core.watchers.residuals.neighbours import unexplained

LEVEL, NEIGHBOURS, NOISE = range(3)
_MOVING_RANGE = 2 / math.sqrt(math.pi)  # the mean step of standard normal noise

VIEW = np.dtype(
    [
        ("centre", "f8"),
        ("spread", "f8"),  # zero where the view is not watched
        ("least", "f8"),  # of its limit
        ("limit", "f8"),
        ("below", "f8"),  # the furthest that accepted examples have gone; limits count from there
        ("above", "f8"),
        ("value", "f8"),  # of the latest look, from the centre
        ("ratio", "f8"),  # the same, over the limit
        ("peak", "f8"),  # of the excursion under way; infinite once that has raised an alarm
        ("area", "f8"),  # under it
        ("areas", "f8", 2),  # the sum of those that are over, and of their squares
        ("wander", "f8", 6),
        *PEAKS,
        *LATCH,
    ]
)


def fit_views(views: Records, rows: tuple[Floats, Floats], looks: list[Floats]) -> None:
    """From the training's levels and what neighbours leave of them, and each view's looks."""
    for kind, (own, values) in enumerate(zip(views, (*rows, looks[NOISE]), strict=True)):
        own["centre"] = centre = column_mean(values) * (kind != NOISE)
        own["spread"] = np.sqrt(column_mean((values - centre) ** 2) + 1e-9)
        own["spread"] *= ~np.isnan(looks[kind]).all(axis=0)
        scatter = column_mean(np.abs(np.diff(values, axis=0))) / _MOVING_RANGE
        scatter = np.maximum(scatter, empirical.LEAST_NOISE)
        own["least"] = empirical.LOUDER - 1 if kind == NOISE else empirical.DRIFT * scatter
        for view, column in zip(own, (looks[kind] - centre).T, strict=True):
            known = np.r_[0.0, column[~np.isnan(column)]]
            starts = np.flatnonzero(np.diff(known > 0, prepend=True))
            peaks = np.maximum.reduceat(np.abs(known), starts)
            areas = np.add.reduceat(np.abs(known), starts)
            view["areas"] = areas.sum(), areas @ areas
            view["highest"] = highest_of(peaks, view["least"] / empirical.DRIFT)


@kernel(allocates=True)
def left_by_neighbours(levels: Floats, views: Records, maker: Floats) -> Floats:
    """For rows of residuals. It counts for less, the further the prediction is from the training."""
    far = np.empty(len(maker))
    for c in range(len(far)):
        far[c] = views[NEIGHBOURS, c]["release"] * views[NEIGHBOURS, c]["limit"]
    left = unexplained(levels, maker, far)
    for t in range(len(left)):
        for c in range(len(far)):
            left[t, c] /= math.hypot(1.0, (levels[t, c] - left[t, c]) / 3)
    return left


@kernel(inline=True, allocates=True)
def louder(steps: Any, usual: Any, floor: float) -> Any:
    ratio = (steps / usual + floor) / (1 + floor)
    return np.maximum(ratio, 1.0) - np.maximum(1 / ratio, 1.0)


@kernel(inline=True)
def judge(view: Any, look: float, scale: Any, learns: bool) -> bool:
    """Move a view on by a look, which is NaN if unknown. Returns whether it has just gone out."""
    if not view["spread"]:
        return False
    value = view["value"] = 0.0 if np.isnan(look) else look - view["centre"]
    beyond = max(value - view["above"], 0.0) + min(value + view["below"], 0.0)
    stays = beyond * view["ratio"] >= 0.0  # a swing from side to side is no drift
    view["ratio"], length = beyond / view["limit"], scale["length"]
    held = view["holds"]
    opened = latch(view, abs(view["ratio"]) * stays, length, length, scale["since"])
    if value * view["peak"] < 0.0 or held > view["holds"]:
        if learns and math.isfinite(view["peak"]):
            note(view, abs(view["peak"]))
            view["areas"][0] += view["area"]
            view["areas"][1] += view["area"] ** 2
        view["peak"] = view["area"] = 0.0
    view["area"] += abs(beyond)
    if abs(view["ratio"]) >= view["wander"][5]:
        view["peak"] = math.copysign(math.inf, value)
    view["peak"] = beyond if abs(beyond) > abs(view["peak"]) else view["peak"]
    return opened
