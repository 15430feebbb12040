"""Drift, which is too slow for the method: a Shewhart chart on each of three views of a channel.

The views are its residual, what its neighbours leave of that, and its noise. Each is measured from
its centre in the training. Its limit comes from the peaks of the excursions that came back to that
centre, so a change that does not come back never widens it.
"""

import math
from typing import Any

import numpy as np

from detector_core import empirical
from detector_core.baseline.robust import column_mean
from detector_core.calibration.peaks import PEAKS, highest_of, note, return_level
from detector_core.numerics.arrays import Floats, Records
from detector_core.numerics.compiled import part
from detector_core.watchers.latch import LATCH, latch
from detector_core.watchers.residuals.neighbours import unexplained

LEVEL, NEIGHBOURS, NOISE = range(3)
_RISE = 1 / 4
_MOVING_RANGE = 2 / math.sqrt(math.pi)  # the mean step of standard normal noise

VIEW = np.dtype(
    [
        ("centre", "f8"),
        ("spread", "f8"),  # zero where the view is not watched
        ("least", "f8"),  # of its limit
        ("limit", "f8"),
        ("is_noise", "i8"),  # whose fall is no alarm, and needs no extrapolated limit
        ("fades", "i8"),  # whether that is what it holds, or is about to
        ("below", "f8"),  # the furthest that accepted examples have gone; limits count from there
        ("above", "f8"),
        ("value", "f8"),  # of the latest look, from the centre
        ("ratio", "f8"),  # the same, over the limit
        ("peak", "f8"),  # of the excursion under way; infinite once that is surely an event
        ("areas", "f8", 3),  # under it; and the sum of those that are over, and of their squares
        *PEAKS,
        *LATCH,
    ]
)


def fit_views(views: Records, rows: tuple[Floats, Floats], looks: list[Floats]) -> None:
    """From the training's levels and what neighbours leave of them, and each view's looks."""
    for kind, (own, values) in enumerate(zip(views, (*rows, looks[NOISE]), strict=True)):
        own["is_noise"] = kind == NOISE
        own["centre"] = centre = column_mean(values) * (kind != NOISE)
        own["spread"] = np.sqrt(column_mean((values - centre) ** 2) + 1e-9)
        own["spread"] *= ~np.isnan(looks[kind]).all(axis=0)
        scatter = column_mean(np.abs(np.diff(values, axis=0))) / _MOVING_RANGE
        scatter = np.maximum(scatter, empirical.LEAST_SCATTER)
        own["least"] = empirical.LOUDER - 1 if kind == NOISE else empirical.LEAST_DRIFT * scatter
        for view, column, least in zip(own, (looks[kind] - centre).T, scatter, strict=True):
            known = np.r_[0.0, column[~np.isnan(column)]]
            starts = np.flatnonzero(np.diff(known > 0, prepend=True))
            areas = np.add.reduceat(np.abs(known), starts)
            view["areas"] = 0.0, areas.sum(), areas @ areas
            view["highest"] = highest_of(np.maximum.reduceat(np.abs(known), starts), least)


@part()
def calibrate_views(views: Records, shapes: Floats, elapsed: float) -> None:
    """The fewer excursions a view has made, and the more they differ, the heavier its tail."""
    for view in views.flat:
        few = view["areas"][2] / max(view["areas"][1] ** 2, 1e-300)  # one over their number
        spread = math.log(view["highest"][0] / view["highest"][-1])
        view["shape"] = shapes[0] + shapes[1] * few**2 + shapes[2] * spread
        level = max(return_level(view, elapsed), view["least"])
        view["limit"] = level if view["spread"] else np.inf


def left_by_neighbours(levels: Floats, views: Records, maker: Floats) -> Floats:
    """The second view, of rows of residuals."""
    far = views["release"][NEIGHBOURS] * views["limit"][NEIGHBOURS]
    left = unexplained(levels, maker, far)
    return np.asarray(damped(left, levels)) if len(maker) else left


@part()
def damped(left: Any, level: Any) -> Any:
    """Beyond three spreads, a prediction's error grows with its size."""
    return left / np.hypot(1.0, (level - left) / 3)


@part()
def louder(before: float, step: float, usual: float) -> float:
    """The factor by which the mean step has risen, less 1; negative if it has fallen, up to 10.

    It leaves zero slowly and returns at once, so that a burst hardly counts.
    """
    now = math.log((10 * (step + 1e-3) / (usual + 1e-3) + 1) / 11)
    last = math.copysign(math.log1p(abs(before)), before) if before * now > 0.0 else 0.0
    size = 0.0 if math.isnan(now) else min(abs(now), abs(last + (now - last) * _RISE))
    return math.copysign(math.expm1(size), now)


@part()
def judge(view: Any, look: float, scale: Any, clock: Any, excused: bool) -> bool:
    """Move a view on by a look, which is NaN if unknown. Returns whether it has just gone out."""
    if not view["spread"]:
        return False
    value = view["value"] = 0.0 if np.isnan(look) else look - view["centre"]
    beyond = max(value - view["above"], 0.0) + min(value + view["below"], 0.0)
    held, areas, length = view["holds"], view["areas"], scale["length"]
    falls = view["is_noise"] and beyond < 0.0
    view["fades"] = view["fades"] if held else falls
    # A swing from side to side is no drift.
    counts = beyond * view["ratio"] >= 0.0 and falls == view["fades"] and not excused
    view["ratio"] = beyond / (
        max(view["least"], 2 * view["highest"][0]) if falls else view["limit"]
    )
    # A drift swells and ebbs with the load, so it lets go only much nearer to the centre.
    grip = 1 / view["release"] if held and not view["is_noise"] else 1.0
    opened = latch(view, abs(view["ratio"]) * counts * grip, length, length, scale["since"])
    if value * view["peak"] < 0.0 or held > view["holds"]:
        if clock["learns"] and math.isfinite(view["peak"]):
            note(view, abs(view["peak"]))
            areas[1], areas[2] = areas[1] + areas[0], areas[2] + areas[0] ** 2
        view["peak"] = areas[0] = 0.0
    areas[0] += abs(beyond)
    if abs(view["ratio"]) >= clock["marginal"]:
        view["peak"] = math.copysign(math.inf, value)
    view["peak"] = beyond if abs(beyond) > abs(view["peak"]) else view["peak"]
    return opened
