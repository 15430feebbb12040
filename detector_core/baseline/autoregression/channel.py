"""Each channel's one-step prediction, as a filter-cleaner (Martin and Thomson 1982).

A sample that is missing, stuck or a suspected glitch is replaced by its prediction. Beside each
innovation goes its uncertainty: the share of its variance that replacements have made unknown.
"""

import math
from typing import Any

import numpy as np

from detector_core.baseline.protocol import CLIPPING, FLAT, GLITCH, RECOVERED
from detector_core.numerics.arrays import Floats, Integers, Records
from detector_core.numerics.compiled import kernel, part

CHANNEL = np.dtype(
    [
        # Fitted to the warm-up. Values are in units of the innovations' standard deviation.
        ("centre", "f8"),
        ("inverse_scale", "f8"),  # zero for a channel that the warm-up gave no model for
        ("order", "i8"),
        ("variance", "f8"),
        ("least_surprise", "f8"),
        ("repeat_limit", "i8"),
        ("flat_limit", "i8"),
        ("constant", "i8"),  # it had one value, `centre`, and any other is a change
        ("noise_gain", "f8"),  # from white noise on the values to the innovations, in the band
        ("drifts", "i8"),  # its level wandered in the warm-up, so it is followed in episodes too
        ("range", "f8"),  # the furthest residual, over the spread; a constant's only other one
        ("magnitude", "f8"),  # the largest raw value
        # Running.
        ("rail", "f8"),  # the wild value that it last stuck at, until it is calm again
        ("at_rail", "i8"),  # the repeats of that, and of its opposite
        ("return_odds", "f8"),  # the log odds that the level is back at the warm-up's
        ("level", "f8"),
        ("loudness", "f8"),  # the recent power of the innovations
        ("last_raw", "f8"),
        ("repeats", "i8"),
        ("filled", "i8"),  # values in a row that were replaced by their prediction
        ("settling", "i8"),  # samples to go before nothing odd is left in the predictor's past
        ("suspect", "f8"),  # the innovation of a sample withheld until the next explains it
        ("surprise", "f8"),  # its energy over the limit
        ("backlog", "f8"),  # of a withheld step that proved real, still to be given back
        ("glitch_wait", "i8"),
        ("dead", "i8"),
        ("liveliness", "f8"),
        ("retired", "i8"),  # came back from the dead at another level, so its model is void
    ],
    align=True,
)

LARGEST_VALUE = 1e15
STEP_SIZE = 12**0.5  # of a coarse sensor, in standard deviations of its rounding error
RETURN_ODDS = 4.0  # bounds the log odds, so that a few samples can always turn them
_LEAST_DRIFT = 0.3  # a return from nearer than this is too small a step to be an alarm
GLITCH_DELAY = 3  # calm samples that tell a glitch from the first swing of an event
SUSPECT = 6.0**2  # Gaussian noise gets this far twice in a billion samples
_REPORTED = 10.0**2 / SUSPECT
LOUDNESS_RATE = 1 / 8
LEVEL_CLIP = 3.0
UNKNOWN_PAST = 100.0  # the variance of a fill that is worth nothing, over the channel's own
_LONG_FILL = 8
_LIVELY = 6.0  # changes close together; a swing from rail to rail makes fewer
_ABSURD = 100.0**2 / SUSPECT
_ERROR_CODES = (999.0, 9999.0, 99999.0, 32767.0, 32768.0, 65535.0)
_DEAD = 8.0  # times its range, from which a zero is no reading
_IMPOSSIBLE = 100.0  # times a channel's largest value


def screen(
    rows: tuple[Floats, Floats, int], channels: Records, predictors: Floats, rates: Any, out: Floats
) -> Integers | None:
    """Fill `out` (3, n, padded k) with the innovations, their uncertainty and the residuals.

    `rows` are the raw values, the same less what is expected, and the first to take. `predictors`
    (3, k, depth) holds the weights, the latest values and the variances of those that were filled
    in, oldest first. At the three `rates`, steady and drifting levels follow, and a withheld step
    is given back. Returns the faults, if there are any.
    """
    raws, levels, first = rows
    count, depth = len(raws) - first, predictors.shape[2]
    past, faults = np.zeros((2, len(channels), depth + count)), np.empty((raws.size, 3), np.int64)
    past[:, :, :depth] = predictors[1:]
    found = _screen(raws, levels, first, channels, predictors[0], past, rates, out, faults)
    predictors[1:] = past[:, :, count:]
    return faults[:found] if found else None


@kernel()
def _screen(
    raws: Floats,
    levels: Floats,
    first: int,
    channels: Records,
    weights: Floats,
    past: Floats,
    rates: Any,
    out: Floats,
    faults: Integers,
) -> int:
    depth, found = weights.shape[1], 0
    for t in range(first, len(raws)):
        for c in range(len(channels)):
            channel, raw, now = channels[c], raws[t, c], t - first
            value = (levels[t, c] - channel["centre"]) * channel["inverse_scale"]
            value = math.copysign(LARGEST_VALUE, value) if abs(value) > LARGEST_VALUE else value
            past[0, c, now + depth] = error = value
            residual = value / math.sqrt(channel["variance"])
            for j in range(depth - channel["order"], depth):
                error -= weights[c, np.uint64(j)] * past[0, c, np.uint64(now + j)]
            innovation, odds = _less_level(channel, error)
            limit = SUSPECT * max(channel["least_surprise"], channel["loudness"])
            rate = rates[1] if channel["drifts"] else rates[0]
            varies = abs(raw - channel["last_raw"]) > 0.0  # false for NaN too
            if not channel["settling"] and varies and innovation**2 <= limit:
                _take(channel, error - channel["level"], innovation, odds, rate)
                channel["last_raw"] = raw
            else:
                own = weights[c], past[0, c, now:], past[1, c, now:]
                innovation, out[1, t, c], fault = _examine(channel, raw, own, rate, rates[2])
                residual = _residual_of(channel, raw, residual)
                faults[found, 0], faults[found, 1], faults[found, 2] = t, c, fault
                found += fault > 0
            out[0, t, c], out[2, t, c] = innovation, residual
    return found


@part()
def _take(channel: Any, away: float, innovation: float, odds: float, rate: float) -> None:
    channel["filled"], channel["return_odds"] = 0, odds
    channel["level"] += rate * min(max(away, -LEVEL_CLIP), LEVEL_CLIP)
    channel["loudness"] += LOUDNESS_RATE * (innovation * innovation - channel["loudness"])


@part()
def _examine(
    channel: Any, raw: float, own: tuple[Floats, Floats, Floats], rate: float, release: float
) -> tuple[float, float, int]:
    """An odd sample, which stands at `line[depth]`: its innovation, uncertainty and fault."""
    (weights, line, errors), depth = own, len(own[0])
    again = channel["rail"] == line[depth] or channel["rail"] * line[depth] < 0.0
    if _clips(channel, raw, line[depth]):
        # At a new level too, a rounded value repeats now and then, as it did in the warm-up.
        channel["at_rail"] = channel["at_rail"] * again + 1
        fault = CLIPPING * (channel["at_rail"] > channel["repeat_limit"])
    else:
        fault = _check_life(channel, raw)
    moved = (channel["dead"] or fault == RECOVERED) and _has_moved(channel, weights, line[depth])
    if moved and fault == RECOVERED:
        channel["inverse_scale"], channel["retired"] = 0.0, 1
    if channel["inverse_scale"] == 0.0:
        line[depth], channel["settling"] = 0.0, 1
        if channel["constant"] and abs(raw - channel["centre"]) > 0.0:
            return math.copysign(STEP_SIZE, raw - channel["centre"]), 0.0, fault
        return 0.0, float(channel["retired"]), fault
    prediction, error = _predict(channel, weights, line), _error(channel, weights, errors)
    # A wild value that repeats is a fill value, unless this channel repeats all its values.
    filler = channel["suspect"] and (channel["repeat_limit"] <= 4 or channel["surprise"] > _ABSURD)
    stuck = channel["repeats"] >= (1 if filler else channel["repeat_limit"])
    usable = not (math.isnan(raw) or stuck or moved)
    innovation, odds = _less_level(channel, line[depth] - prediction)
    limit = SUSPECT * max(channel["least_surprise"], channel["loudness"]) * (1.0 + error)
    if usable and channel["suspect"]:
        _resolve_suspect(channel, innovation, limit, own, release)
        prediction, error = _predict(channel, weights, line), _error(channel, weights, errors)
        innovation, odds = _less_level(channel, line[depth] - prediction)
    elif usable and innovation * innovation > limit:
        channel["suspect"], channel["surprise"], usable = innovation, innovation**2 / limit, False
    if not usable:
        channel["filled"] += 1
        channel["settling"] = depth + 1
        fill = prediction + _level_in_force(channel, channel["return_odds"])
        bound = max(abs(line[depth - 1]), math.sqrt(UNKNOWN_PAST * channel["variance"]))
        line[depth] = min(max(fill, -bound), bound)  # a random walk's filter may be unstable
        errors[depth] = _fill_error(channel, error)
        return 0.0, 1.0, fault
    innovation /= 1.0 + error
    away = (line[depth] - prediction - channel["level"]) / (1.0 + error)
    _take(channel, away, innovation, odds, rate)
    if channel["glitch_wait"] and not fault:
        channel["glitch_wait"] -= 1
        fault = 0 if channel["glitch_wait"] else GLITCH
    released = channel["backlog"] * release
    channel["backlog"] = channel["backlog"] - released if abs(released) > 0.1 else 0.0
    odd = channel["repeats"] or channel["glitch_wait"] or channel["backlog"] or channel["dead"]
    channel["settling"] = max(channel["settling"] - 1, 1 if odd else 0)
    if not channel["settling"]:
        channel["rail"], channel["at_rail"] = 0.0, 0
    return innovation + released, error / (1.0 + error), fault


@part()
def _residual_of(channel: Any, raw: float, residual: float) -> float:
    """That of a sample which has been examined; NaN unless it was a measurement.

    A value that sticks says nothing of the plant, unless it lies where the channel has never been
    and is no error code: a damper at its stop, say.
    """
    if channel["inverse_scale"] == 0.0:
        side = np.sign(raw - channel["centre"]) if channel["constant"] else np.nan
        return float(channel["range"] * side)
    if not channel["filled"]:
        return residual
    is_code = abs(raw) in _ERROR_CODES or abs(raw) > _IMPOSSIBLE * channel["magnitude"]
    is_code |= raw == 0.0 and abs(residual) > _DEAD * channel["range"]
    is_new = channel["repeats"] >= 2 and abs(residual) > channel["range"] and not is_code
    return residual if is_new and not math.isnan(raw) else np.nan


@part()
def _less_level(channel: Any, deviation: float) -> tuple[float, float]:
    """The deviation from the tracked level or the warm-up's, whichever fits; and the new odds."""
    away = deviation - channel["level"]
    odds = channel["return_odds"] + 0.5 * channel["level"] * (0.0 - away - deviation)
    odds = min(max(odds, -RETURN_ODDS), RETURN_ODDS)
    return deviation - _level_in_force(channel, odds), odds


@part()
def _level_in_force(channel: Any, odds: float) -> float:
    level: float = channel["level"]
    return 0.0 if odds > 0.0 and abs(level) > _LEAST_DRIFT else level


@part()
def _clips(channel: Any, raw: float, value: float) -> bool:
    """Whether a wild value that repeats is a digitiser's limit, and not a stuck sensor's.

    It is if a violent swing led up to it, or if the channel has just stuck at the opposite side.
    """
    coarse = channel["repeat_limit"] > 4 and channel["surprise"] <= _ABSURD
    if coarse or raw != channel["last_raw"] or value * value <= SUSPECT * channel["variance"]:
        return False
    swung = channel["loudness"] > SUSPECT * channel["least_surprise"] and not channel["repeats"]
    if value * channel["rail"] >= 0.0 and (not swung or channel["suspect"] or channel["filled"]):
        channel["rail"] = value
        return False
    channel["loudness"] = max(channel["loudness"], value * value * (value * channel["rail"] < 0.0))
    channel["dead"], channel["repeats"], channel["suspect"], channel["rail"] = 0, 0, 0.0, value
    channel["settling"] += 2
    return True


@part(vector_math=True)
def _predict(channel: Any, weights: Floats, line: Floats) -> float:
    prediction, first = 0.0, len(weights) - channel["order"]
    weights, line = weights[first:], line[first:]
    for j in range(len(weights)):
        prediction += weights[j] * line[j]
    return prediction


@part()
def _error(channel: Any, weights: Floats, errors: Floats) -> float:
    """The variance that fills add to the prediction."""
    error = 0.0
    for j in range(len(weights) - channel["order"], len(weights)):
        error += weights[j] * weights[j] * errors[j]
    return error


@part()
def _has_moved(channel: Any, weights: Floats, value: float) -> bool:
    """Whether values that stayed around this one would be a change of level."""
    pull = 1.0
    for weight in weights:
        pull -= weight
    limit = SUSPECT * max(pull**2 * channel["variance"], 1 / 4)
    return bool((pull * value - channel["level"]) ** 2 > limit)


@part()
def _fill_error(channel: Any, error: float) -> float:
    # After a long outage the level itself may have moved, so the fill is worth nothing.
    variance: float = channel["variance"]
    return UNKNOWN_PAST * variance if channel["filled"] > _LONG_FILL else min(1.0 + error, variance)


@part()
def _resolve_suspect(
    channel: Any, innovation: float, limit: float, own: tuple[Floats, ...], release: float
) -> None:
    """Judge the withheld sample by the next one: a glitch, or the start of something real."""
    last_weight, history, errors = own[0][-1], own[1][: len(own[0])], own[2][: len(own[0])]
    suspect, channel["suspect"] = channel["suspect"], 0.0
    large = channel["surprise"] > _REPORTED
    back_to_normal = innovation**2 <= max(min(limit, suspect**2 / 4), suspect**2 / 1e4)
    if back_to_normal and innovation**2 <= (innovation - last_weight * suspect) ** 2 + 1.0:
        if not large:
            errors[-1] = max(errors[-1], suspect**2 / 4)  # it may yet have been real
        elif not channel["dead"] and not channel["glitch_wait"]:
            channel["glitch_wait"] = GLITCH_DELAY
        return
    channel["glitch_wait"] = 0
    channel["loudness"] = max(channel["loudness"], 1.0) * channel["surprise"] * SUSPECT
    if channel["filled"] == 1:
        history[-1] += suspect
        errors[-1] = 0.0
        # On a smooth channel, the first sample of a step is nearly all the evidence of it.
        if large and release:
            size = math.sqrt(channel["surprise"] * SUSPECT * channel["least_surprise"])
            channel["backlog"] += math.copysign(size, suspect)
    else:
        errors[-1] = max(errors[-1], suspect**2)


@part()
def _check_life(channel: Any, raw: float) -> int:
    """Count repeats, and notice a channel going flat or coming back."""
    if math.isnan(raw):
        if channel["filled"] >= channel["flat_limit"]:
            channel["dead"], channel["liveliness"] = 1, 0.0
        return 0
    changed = raw != channel["last_raw"]
    channel["repeats"] = 0 if changed else channel["repeats"] + 1
    channel["last_raw"] = raw
    if channel["repeats"] + 1 == channel["flat_limit"] and not channel["dead"]:
        channel["dead"], channel["liveliness"], channel["suspect"] = 1, 0.0, 0.0
        return FLAT
    if channel["dead"]:
        # One flicker is not life: that takes several changes close together.
        channel["liveliness"] = channel["liveliness"] * (1 - 1 / channel["flat_limit"]) + changed
        if channel["liveliness"] > _LIVELY:
            channel["dead"] = 0
            return RECOVERED
    return 0


@kernel()
def skip(count: int, channels: Records, weights: Floats, history: Floats, errors: Floats) -> None:
    """Carry the predictors across `count` samples that never arrived."""
    for c in range(len(channels)):
        channel, depth = channels[c], weights.shape[1]
        for _ in range(min(count, depth + _LONG_FILL)):
            value = _predict(channel, weights[c], history[c])
            error = _error(channel, weights[c], errors[c])
            for j in range(depth - 1):
                history[c, j], errors[c, j] = history[c, j + 1], errors[c, j + 1]
            channel["filled"] += 1
            history[c, -1] = value + _level_in_force(channel, channel["return_odds"])
            errors[c, -1] = _fill_error(channel, error)
        channel["settling"], channel["suspect"], channel["filled"] = depth + 1, 0.0, 0
