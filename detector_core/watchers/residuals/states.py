"""The kernel that averages the residuals over each time scale, for the memory and for drift.

A state is each channel's mean residual and mean step. The mean size of its innovations goes with it.
"""

import math
from typing import Any

import numpy as np

from detector_core.calibration.peaks import return_level
from detector_core.numerics.arrays import Floats, Integers, Records
from detector_core.numerics.compiled import kernel
from detector_core.watchers.latch import latch
from detector_core.watchers.protocol import TURNED
from detector_core.watchers.residuals.drift import (
    LEVEL,
    NEIGHBOURS,
    NOISE,
    judge,
    louder,
    left_by_neighbours,
)
from detector_core.watchers.residuals.memory import FAMILIAR, Singles, calibrate, recall

# For each scale and feature: its usual value and inverse spread, the sums in hand, and its mean.
CENTRE, INVERSE, TOTAL, COUNT, LATEST = range(5)
FARTHEST = 1e6
TRUSTED = 0.1  # the uncertainty below which an innovation shows the noise
CLOCK = np.dtype(
    [
        ("release", "f8"),
        ("knee", "f8"),
        ("knee2", "f8"),
        ("floor", "f8"),
        ("spared", "i8"),  # sensors that may drift without an alarm
        ("learns", "i8"),
        ("taken", "i8"),
        ("drifting", "i8"),  # whether each holds an episode,
        ("unfamiliar", "i8"),
        ("risen", "i8", 2),  # `taken` when each last found something,
        ("shown", "f8"),  # and the drift's statistic over its limit
    ]
)


@kernel(allocates=True)
def follow(
    rows: tuple[Floats, Floats, Floats, Integers],
    in_episode: bool,
    sums: tuple[Records, Records, Floats, Floats],
    memory: tuple[Records, Singles, Records, Singles],
    drift: tuple[Records, Floats, Floats, Integers],
    shown: Floats,
    marks: Integers,
) -> None:
    """`ResidualWatcher` describes the arrays. The longest scale is only for the noise's view."""
    (levels, times), (clocks, scales, features, last) = rows, sums
    (latches, states, stored, accepted), clock, k = memory, clocks[0], len(last)
    total, count, step = features[0, TOTAL], features[0, COUNT], scales[0]["length"]
    state = np.empty(2 * k, np.float32)
    for t in range(len(levels)):
        for s in range(len(scales)):
            if clock["taken"] & scales[s]["length"] - 1:
                break
            scales[s]["since"] = times[min(t, len(times) - 1)]
        for c in range(k):
            level, move, last[c] = levels[t, c], abs(levels[t, c] - last[c]), levels[t, c]
            total[c] += 0.0 if np.isnan(level) else level
            count[c] += 0.0 if np.isnan(level) else 1.0
            total[k + c] += 0.0 if np.isnan(move) else move
            count[k + c] += 0.0 if np.isnan(move) else 1.0
        clock["taken"] += 1
        for s in range(len(scales)):
            if clock["taken"] & scales[s]["length"] - 1:
                break
            _end_state(features, s, scales[s]["length"], clock["knee"], state)
            if s < len(states):
                recall(state, scales[s], clock, states[s], stored[s], accepted[s])
            if s >= len(scales) - 2:
                marks[t] |= TURNED * _look(
                    features[s, LATEST], scales, s, clock, in_episode, *drift
                )
        for kind in range(2 * (clock["taken"] & step - 1 == 0)):
            scale = scales[_strangest(scales, kind)]
            own = scale["ratio"][kind], step, scale["length"], scale["since"]
            if latch(latches[kind], *own):
                clock["risen"][1], marks[t] = clock["taken"], marks[t] | TURNED
        marks[t] |= TURNED * (clock["unfamiliar"] != latches[FAMILIAR]["holds"])
        clock["unfamiliar"] = latches[FAMILIAR]["holds"]
        shown[t] = max(
            shown[t], clock["shown"], scales[_strangest(scales, FAMILIAR)]["ratio"][FAMILIAR]
        )


@kernel(inline=True)
def _strangest(scales: Records, kind: int) -> int:
    best = 0
    for s in range(1, len(scales)):
        best = s if scales[s]["ratio"][kind] > scales[best]["ratio"][kind] else best
    return best


@kernel(inline=True)
def _end_state(features: Floats, s: int, length: int, knee: float, state: Singles) -> None:
    """Take the means of the sums in hand, standardise them, and pass the sums on to the next scale."""
    total, count, latest = features[s, TOTAL], features[s, COUNT], features[s, LATEST]
    for f in range(len(latest)):
        latest[f] = total[f] / count[f] if 2 * count[f] >= length else np.nan
    for f in range(len(state)):
        value = (latest[f] - features[s, CENTRE, f]) * features[s, INVERSE, f]
        value = math.copysign(FARTHEST, value) if abs(value) > FARTHEST else value
        state[f] = value / math.sqrt(1 + abs(value) / knee)
    for row in range(TOTAL, COUNT + 1):
        for f in range(len(latest) * (s + 1 < len(features))):
            features[s + 1, row, f] += features[s, row, f]
        for f in range(len(latest)):
            features[s, row, f] = 0.0


@kernel(allocates=True)
def _look(
    means: Floats,
    scales: Records,
    s: int,
    clock: Any,
    in_episode: bool,
    views: Records,
    maker: Floats,
    floor: Floats,
    owners: Integers,
) -> bool:
    """Judge the levels, or at the longest scale the noise. Returns whether that is news."""
    k, scale, learns, news = len(owners), scales[s], clock["learns"] > 0, False
    left = left_by_neighbours(means[None, :k], views, maker)[0] if len(maker) else means
    ratios, out = np.zeros(k + 1), np.zeros(k + 1, np.bool_)  # by sensor
    for c in range(k):
        level, others, noise = views[LEVEL, c], views[NEIGHBOURS, c], views[NOISE, c]
        if s == len(scales) - 1:
            size = louder(means[k + c], floor[c], clock["floor"])
            if in_episode and not noise["holds"]:  # the method holds it, and lets go sooner
                size = min(size, 0.0)
            opened = judge(noise, size, scale, learns)
            news, opened = news or opened, opened and noise["ratio"] > 0.0  # to fade is no alarm
        else:
            opened = judge(level, means[c], scale, learns) | judge(others, left[c], scale, learns)
        clock["risen"][0] = clock["taken"] if opened else clock["risen"][0]
        for kind in range(3):
            view = views[kind, c]
            if kind != NOISE or view["ratio"] >= 0.0:
                ratio = min(
                    abs(view["ratio"]), 1e30 if view["holds"] else view["age"] / view["wait"]
                )
                ratios[owners[c]] = max(
                    ratios[owners[c]], ratio if view["age"] else abs(view["ratio"])
                )
                out[owners[c]] |= view["holds"] > 0
    if learns and s < len(scales) - 1 and clock["taken"] % scale["block"] < scale["length"]:
        _calibrate_views(views, scale["block"])
    for _ in range(clock["spared"]):
        ratios[np.argmax(ratios)] = 0.0
    held, clock["drifting"], clock["shown"] = (
        clock["drifting"],
        out.sum() > clock["spared"],
        ratios.max(),
    )
    return bool(news or held != clock["drifting"] or (held and clock["risen"][0] == clock["taken"]))


@kernel(inline=True)
def _few(view: Any) -> float:
    return view["areas"][1] / max(view["areas"][0] ** 2, 1e-300)


@kernel()
def _calibrate_views(views: Records, elapsed: float) -> None:
    total = count = 0.0
    for c in range(views.shape[1]):
        total += _few(views[0, c])
        count += _few(views[0, c]) > 0
    for kind in range(len(views)):
        for c in range(views.shape[1]):
            _calibrate_view(
                views[kind, c],
                elapsed,
                total / max(count, 1.0) * views[0, 0]["wander"][4] * (kind != NOISE),
            )


@kernel(inline=True)
def _calibrate_view(view: Any, elapsed: float, pooled: float) -> None:
    few = max(_few(view), pooled)
    view["shape"] = (
        view["wander"][0]
        + view["wander"][1] * few ** view["wander"][2]
        + math.log(view["highest"][0] / view["highest"][-1]) * view["wander"][3]
    )
    view["limit"] = max(return_level(view, elapsed), view["least"]) if view["spread"] else np.inf


@kernel()
def calibrate_all(scales: Records, views: Records) -> None:
    """Set every limit from its peaks."""
    for s in range(len(scales)):
        calibrate(scales[s], 0.0)
    _calibrate_views(views, 0.0)
