"""The kernel that averages the residuals over each time scale, for the memory and for drift.

A state is each channel's mean residual, and the mean size of its steps.
"""

import math
from typing import Any

import numpy as np

from detector_core.calibration.peaks import BLOCKS
from detector_core.numerics.arrays import Floats, Integers, Records
from detector_core.numerics.compiled import kernel, part
from detector_core.watchers.latch import LATCH, latch
from detector_core.watchers.protocol import TURNED
from detector_core.watchers.residuals import drift
from detector_core.watchers.residuals.drift import LEVEL, NEIGHBOURS, NOISE, judge
from detector_core.watchers.residuals.memory import Singles, recall
from detector_core.watchers.residuals.neighbours import sweep

# For each scale and feature: its usual value and inverse spread, the sums in hand, and its mean.
CENTRE, INVERSE, TOTAL, COUNT, LATEST = range(5)
FARTHEST = 1e6
_SUDDEN = 128  # kept samples, within which a second event must rise
CLOCK = np.dtype(
    [
        *((name, "f8") for name in ("marginal", "least", "often", "surge")),  # see `empirical`
        ("shapes", "f8", 3),
        ("spared", "i8"),  # sensors that may drift without an alarm
        ("learns", "i8"),
        ("taken", "i8"),
        ("risen", "i8", 2),  # `taken` when drift and the memory last found something
        ("drifting", "i8"),  # whether drift holds an episode,
        ("shown", "f8"),  # and its statistic over its limit
        ("unfamiliar", "i8"),  # whether the memory does
        ("crest", "f8", 2),  # of the memory's, in its episode: until lately, and since
        ("surges", "i8"),  # whether it has just risen far above that
        *LATCH,  # the memory's
    ]
)


def follow(
    levels: Floats, times: Integers, in_episode: bool, own: Any, shown: Floats, marks: Integers
) -> None:
    """`own` are the arrays of `ResidualWatcher`. The longest scale is only for the noise's view."""
    *_, maker, owners = own
    state, room = np.empty(2 * len(owners), np.float32), np.empty((len(maker) + 3, len(owners)))
    _follow(levels, times, in_episode, own, state, room, shown, marks)


@kernel()
def _follow(
    levels: Floats,
    times: Integers,
    in_episode: bool,
    own: Any,
    state: Singles,
    room: Floats,
    shown: Floats,
    marks: Integers,
) -> None:
    clocks, scales, features, last, states, stored, ranges, views, maker, owners = own
    total, count, step = features[0, TOTAL], features[0, COUNT], scales[0]["length"]
    clock = clocks[0]
    for t in range(len(levels)):
        for s in range(len(scales)):
            if clock["taken"] & scales[s]["length"] - 1:
                break
            scales[s]["since"] = times[min(t, len(times) - 1)]
        _add(levels[t], last, total, count)
        clock["taken"] += 1
        for s in range(len(scales)):
            if clock["taken"] & scales[s]["length"] - 1:
                break
            _end_state(features, s, scales[s]["length"], state)
            if s < len(states):
                recall(state, scales[s], clock, states[s], stored[s], ranges[s])
            if s == len(scales) - 2:
                _judge_levels(features[s, LATEST], scales[s], clock, views, maker, room)
            elif s == len(scales) - 1:
                marks[t] |= _judge_noise(features[s], scales[s], clock, views[NOISE], in_episode)
            if s >= len(scales) - 2:
                marks[t] |= _count_sensors(views, owners, clock, room[0], room[1])
        strangest = scales[0]
        for scale in scales[1:]:
            strangest = scale if scale["ratio"] > strangest["ratio"] else strangest
        if clock["taken"] & step - 1 == 0:
            marks[t] |= _judge_novelty(strangest, clock, step)
        shown[t] = max(shown[t], clock["shown"], strangest["ratio"])


@part()
def _add(row: Floats, last: Floats, total: Floats, count: Floats) -> None:
    for c in range(len(row)):
        total[c] += 0.0 if np.isnan(row[c]) else row[c]
        count[c] += 0.0 if np.isnan(row[c]) else 1.0
    total, count = total[len(row) :], count[len(row) :]
    for c in range(len(row)):
        step, last[c] = abs(row[c] - last[c]), row[c]
        total[c] += 0.0 if np.isnan(step) else step
        count[c] += 0.0 if np.isnan(step) else 1.0


@part()
def _judge_novelty(scale: Any, clock: Any, step: int) -> int:
    """In an episode, a state that is far stranger than any so far is a second event.

    Either is told only after a second wait, since the method describes a sudden event better.
    """
    shown, ratio, crest = clock["unfamiliar"], scale["ratio"], clock["crest"]
    opened = latch(clock, ratio, step, scale["length"], scale["since"])
    surges = clock["holds"] and ratio > clock["surge"] * max(crest[0], 1.0)
    if (opened or surges) and clock["risen"][1] < clock["taken"]:
        clock["risen"][1], clock["surges"] = clock["taken"] + -clock["wait"] // step * -step, 0
    due, clock["surges"] = clock["risen"][1] == clock["taken"], clock["surges"] or surges
    clock["unfamiliar"] = clock["holds"] and (shown or due)
    crest[0] = ratio if surges else crest[0]
    crest[1] = max(crest[1], ratio)
    if clock["taken"] % _SUDDEN == 0:  # it fades over a training's length
        faded = crest[0] * math.exp(-_SUDDEN / BLOCKS / scale["block"])
        crest[0], crest[1] = max(crest[1], faded * (clock["holds"] or clock["drifting"])), 0.0
    return TURNED * bool(due or shown != clock["unfamiliar"])


@part()
def _end_state(features: Floats, s: int, length: int, state: Singles) -> None:
    """Take the means of the sums in hand, standardise them, and pass the sums to the next scale."""
    total, count, latest = features[s, TOTAL], features[s, COUNT], features[s, LATEST]
    for f in range(len(latest)):
        latest[f] = total[f] / count[f] if 2 * count[f] >= length else np.nan
    for f in range(len(state)):
        value = (latest[f] - features[s, CENTRE, f]) * features[s, INVERSE, f]
        state[f] = math.copysign(FARTHEST, value) if abs(value) > FARTHEST else value
    for row in range(TOTAL, COUNT + 1):
        for f in range(len(latest) * (s + 1 < len(features))):
            features[s + 1, row, f] += features[s, row, f]
        for f in range(len(latest)):
            features[s, row, f] = 0.0


@part()
def _judge_levels(
    state: Floats, scale: Any, clock: Any, views: Records, maker: Floats, room: Floats
) -> None:
    means, steps = state[: views.shape[1]], state[views.shape[1] :]
    far, left = room[-2], room[-1]
    for c in range(len(maker)):
        far[c] = views[NEIGHBOURS, c]["release"] * views[NEIGHBOURS, c]["limit"]
    sweep(means, maker, far, room, left)
    for c in range(len(means)):
        for kind in range(LEVEL, NEIGHBOURS + 1 if len(maker) else NEIGHBOURS):
            look = means[c] if kind == LEVEL else drift.damped(left[c], means[c])
            is_noise = abs(look) < steps[c] and not views[kind, c]["holds"]
            if judge(views[kind, c], look, scale, clock, is_noise):
                clock["risen"][0] = clock["taken"]
    if clock["learns"] and clock["taken"] % scale["block"] < scale["length"]:
        drift.calibrate_views(views, clock["shapes"], scale["block"])


@part()
def _judge_noise(features: Floats, scale: Any, clock: Any, views: Records, in_episode: bool) -> int:
    turned = False
    for c, view in enumerate(views):
        step, usual = features[LATEST, len(views) + c], features[CENTRE, len(views) + c]
        size = drift.louder(view["value"], step, usual)
        # The method holds a louder channel by itself, and lets go sooner.
        opened = judge(view, size, scale, clock, in_episode and size > 0.0 and not view["holds"])
        turned |= opened
        if opened and not view["fades"]:
            clock["risen"][0] = clock["taken"]
    return TURNED * turned


@part()
def _count_sensors(
    views: Records, owners: Integers, clock: Any, ratios: Floats, out: Floats
) -> int:
    """Drift holds an episode if more sensors are out than are spared."""
    count = furthest = 0
    for sensor in range(len(owners)):
        ratios[sensor] = out[sensor] = 0.0
    for kind in range(len(views)):
        for c in range(len(owners)):
            view, sensor = views[kind, c], owners[c]
            if not view["fades"]:
                waited = view["age"] / view["wait"] if view["age"] and not view["holds"] else 1e30
                ratios[sensor] = max(ratios[sensor], min(abs(view["ratio"]), waited))
                if view["holds"] and not out[sensor]:
                    count, out[sensor] = count + 1, 1.0
    for _ in range(clock["spared"] + 1):
        for sensor in range(len(owners)):
            furthest = sensor if ratios[sensor] > ratios[furthest] else furthest
        clock["shown"], ratios[furthest] = ratios[furthest], 0.0
    held, clock["drifting"] = clock["drifting"], count > clock["spared"]
    return TURNED * bool(held != clock["drifting"] or clock["risen"][0] == clock["taken"])
