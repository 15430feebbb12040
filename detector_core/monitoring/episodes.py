"""Follows the statistic, and decides where episodes begin and end."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector_core.baseline.accepted.excuse import CONE
from detector_core.baseline.accepted.regimes import noise_edge
from detector_core.calibration.evidence import FEWEST_STEPS
from detector_core.calibration.quiet import QUIET, discard_pending, gather
from detector_core.methods.quick import MEMORY, quick_score
from detector_core.methods.recursion import CHART, CUSUM, STATISTIC, add_step, add_step_and_age
from detector_core.monitoring.pattern import leading
from detector_core.monitoring.rules import RULES
from detector_core.numerics.arrays import Floats, Records
from detector_core.numerics.compiled import kernel, part

# Why `advance` stopped. STRONG is an alarm of the quick statistic. SURGE and NEW_CHANNELS end one
# episode and begin another. REVIEW says that enough quiet data has gathered to calibrate again, and
# SETTLED that the episode's axes are due to be found.
NOTHING, ALARM, STRONG, CLEAR, SURGE, NEW_CHANNELS, REVIEW, SETTLED = range(8)
# The white directions that a learned baseline follows, a row each: that of the quick statistic,
# that of a second event, room for a sample, and the axes of the open episode, or zeros.
QUICK, SECOND, _REST, AXES = range(4)
MOST_AXES = 8

EPISODE = np.dtype(
    [
        ("open", "i8"),
        ("length", "i8"),
        ("peak", "f8"),  # of the statistic
        ("level", "f8"),  # the recent mean score
        ("level_at_peak", "f8"),
        ("fall", "f8"),  # a CUSUM of the evidence that the episode is over
        ("fall_values", "f8"),  # the white values since that stood at zero,
        ("fall_excess", "f8"),  # and their energy over that of noise
        ("surge", "f8"),  # a CUSUM of the evidence for a far stronger event
        ("crest", "f8"),  # the highest level, of an event that comes and goes
        ("calm", "i8"),  # scores since that evidence has sufficed
        ("linger", "i8"),  # and how many of those it takes
        ("quick", "i8"),  # whether it goes by the quick scores, which then found it
        ("stale", "i8"),  # the method's scores still to come from such an episode
        ("resting", "i8"),  # scores to go before a chart may alarm again
        ("axes_power", "f8"),  # along its axes, beyond twice which it may have another shape
        ("rest_power", "f8"),  # of what lies off its axes; zero until they have been found
    ]
)
# The parts that a snapshot holds, and the one record in which the kernel gets everything.
SAVED_PARTS = {"statistic": STATISTIC, "episode": EPISODE, "quiet": QUIET, "strong": STATISTIC}
PROGRESS = np.dtype([("rules", RULES), *SAVED_PARTS.items(), ("taken", "i8"), ("outcome", "i8")])

LEAST_PAUSE = 8  # that ends an episode of quick scores; one missing value mutes about as many
_LEVEL_MEMORY = 32
_LOUD = 5.0  # standard errors
_LOG_ODDS_OF_FLAPPING = 16.0
_SURGE_FACTOR = 8.0  # of the episode's own mean score
_LEAST_SURGE = 60.0


@kernel()
def advance(
    scores: Floats,
    white: Floats,
    recent: NDArray[np.float32],
    records: Records,
    directions: Floats,
    deviation: Floats,
    start: int,
) -> int:
    """Turn scores into the statistic, in place, from `start` until something happens.

    In an episode it fills `deviation` too, unless that has no rows.

    Returns the row at which it happened, with the cause in `outcome`, or -1. The white samples
    that were passed go into the ring `recent`.
    """
    progress = records[0]
    rules, statistic, episode = progress["rules"], progress["statistic"], progress["episode"]
    quiet, strong, outcome, stop = progress["quiet"], progress["strong"], NOTHING, start
    has_quick, direction = rules["quick_drift"] > 0.0, directions[QUICK]
    while stop < len(scores) and outcome == NOTHING:
        if rules["rule"] == CUSUM and not episode["open"] and not has_quick:
            stop = _coast(rules, statistic, quiet, scores, stop)
            if stop == len(scores):
                break
        score, quick = scores[stop], 0.0
        if has_quick:
            quick = quick_score(white, stop, direction, MEMORY + rules["lag"] * episode["open"])
            if episode["quick"]:
                score = quick
            elif episode["stale"]:
                episode["stale"] -= 1
                score = 0.0
        if not math.isnan(score):
            if episode["open"]:
                outcome = _follow(rules, statistic, episode, score)
                if _has_moved_on(rules, episode, white, stop) and outcome == CLEAR:
                    outcome = NOTHING
                if outcome == NOTHING and directions.shape[1]:
                    outcome = _watch_rest(rules, episode, strong, white, stop, directions)
                if len(deviation):
                    excess = max(episode["level"] - rules["drift"], 0.0)
                    deviation[stop] = math.sqrt(excess / rules["climb"])
            else:
                outcome = _watch(rules, statistic, episode, quiet, score)
                if has_quick and _is_strong(rules, strong, quick):
                    outcome = STRONG
                    statistic["value"], statistic["age"] = strong["value"], strong["age"]
            scores[stop] = statistic["value"]
        stop += 1
    first = max(start, stop - len(recent))
    slot = (progress["taken"] + first - start) % len(recent)
    for t in range(first, stop):
        for d in range(white.shape[1]):
            recent[slot, d] = white[t, d]
        slot = slot + 1 if slot + 1 < len(recent) else 0
    progress["taken"] += stop - start
    progress["outcome"] = outcome
    return -1 if outcome == NOTHING else stop - 1


@part()
def _coast(rules: Any, statistic: Any, quiet: Any, scores: Floats, t: int) -> int:
    """`_watch` for a CUSUM, kept in registers until a sample needs more; returns that sample."""
    drift, threshold, largest = rules["drift"], rules["threshold"], rules["largest_step"]
    value, age, count = statistic["value"], statistic["age"], quiet["block_count"]
    total, peak, excursion = quiet["block_sum"], quiet["block_peak"], quiet["excursion"]
    gathers, start, stop = rules["block"] > 0, t, len(scores)
    if gathers:
        stop = min(stop, t + rules["block"] - count - 1)
    while t < stop:
        step = scores[t] - drift
        reached = max(value, 0.0) + step
        if not (reached < threshold and step <= largest):  # NaN too
            break
        scores[t] = value = reached
        age = (age + 1) * (reached > 0.0)
        t += 1
        if gathers and count + t - start > 0:
            total += step + drift
            excursion = max(excursion, reached)
            peak = max(peak, excursion * (reached <= 0.0))
            excursion *= reached > 0.0
    statistic["value"], statistic["age"] = value, age
    quiet["block_count"] += (t - start) * gathers
    quiet["block_sum"], quiet["block_peak"], quiet["excursion"] = total, peak, excursion
    return t


@part()
def _watch(rules: Any, statistic: Any, episode: Any, quiet: Any, score: float) -> int:
    """One score outside an episode."""
    rule, block = rules["rule"], rules["block"]
    step = min(score - rules["drift"], rules["largest_step"])
    value = add_step_and_age(statistic, rule, step)
    if episode["resting"]:
        episode["resting"] -= 1
    elif value >= rules["threshold"]:
        return ALARM
    if not block:
        return NOTHING
    completed = gather(quiet, statistic, rule, step + rules["drift"], block)
    return REVIEW if completed and quiet["quiet_count"] >= rules["review_after"] else NOTHING


@part()
def _is_strong(rules: Any, strong: Any, score: float) -> bool:
    """One quick score outside an episode."""
    step = min((score - rules["quick_drift"]) / rules["quick_scale"], rules["largest_step"])
    return bool(add_step_and_age(strong, CUSUM, step) >= rules["threshold"])


@part()
def _follow(rules: Any, statistic: Any, episode: Any, score: float) -> int:
    """One score inside an episode."""
    drift = rules["drift"]
    episode["peak"] = max(episode["peak"], add_step(statistic, rules["rule"], score - drift))
    episode["length"] += 1
    if _surges(rules, statistic, episode, score):
        return SURGE
    if rules["rule"] == CHART:
        episode["fall"] = episode["fall"] + 1 if score < rules["threshold"] else 0.0
        return CLEAR if episode["fall"] > rules["rest"] else NOTHING
    # The end is a change too, found by the same CUSUM run downwards. The stronger the event, the
    # less it can fall by chance, so the less of a fall proves that it is over.
    if rules["quick_drift"]:  # the score at which the episode's level and noise are equally likely
        level = min(episode["level_at_peak"], drift + statistic["value"] / episode["length"])
        drift = max(drift, math.log(level) * level / (level - 1.0)) if level > drift else drift
    episode["fall"] = max(episode["fall"] + drift - score, 0.0)
    if episode["fall"] == 0.0:
        episode["level_at_peak"] = episode["level"]
    excess = max(episode["level_at_peak"] - drift, rules["faint_excess"])
    needed = max(rules["slow_clear"] * rules["faint_excess"] / excess, rules["quick_clear"])
    # Even a strong signal passes through zero: an energy is below the drift with a chance of
    # about the root of drift over level, and a few such samples in a row must not end it.
    by_chance = 2 * _LOG_ODDS_OF_FLAPPING * drift / math.log(3 + 2 * excess / max(drift, 1e-9))
    needed = max(needed, by_chance)
    episode["calm"] = (episode["calm"] + 1) * (episode["fall"] >= needed)
    episode["fall"] = min(episode["fall"], 2 * needed)
    return CLEAR if episode["calm"] > episode["linger"] else NOTHING


@part()
def _has_moved_on(rules: Any, episode: Any, white: Floats, row: int) -> bool:
    """Whether the array was loud while the scores fell: a wave had gone on to other sensors."""
    if episode["fall"] == 0.0 or episode["length"] > rules["spread"]:
        episode["fall_values"] = episode["fall_excess"] = 0.0
        return False
    for d in range(white.shape[1]):
        episode["fall_excess"] += white[row, d] ** 2 - 1.0
    episode["fall_values"] += white.shape[1]
    if episode["fall_excess"] <= _LOUD * math.sqrt(2 * episode["fall_values"]):
        return False
    episode["fall"] = episode["fall_values"] = episode["fall_excess"] = 0.0
    return True


@part()
def _surges(rules: Any, statistic: Any, episode: Any, score: float) -> bool:
    """Follow the episode's level, and watch for a new event far above it."""
    level = max(episode["level"], episode["crest"], rules["drift"], 1.0)
    if episode["linger"] > LEAST_PAUSE:
        episode["crest"] = level
    needed = max(rules["threshold"], _LEAST_SURGE)
    if episode["length"] > rules["settle"]:
        step = min(score / level - _SURGE_FACTOR, needed / 3)
        episode["surge"] = max(episode["surge"] + step, 0.0)
    if episode["surge"] > 0.0:
        statistic["age"] += 1
        score = min(score, 2 * level)
    else:
        statistic["age"] = 0
    episode["level"] += (score - episode["level"]) / min(episode["length"] + 1, _LEVEL_MEMORY)
    return bool(episode["surge"] >= needed)


@part()
def _watch_rest(
    rules: Any, episode: Any, second: Any, white: Floats, row: int, directions: Floats
) -> int:
    """Watch for a second event, by the quick scores of what lies off the episode's axes."""
    if episode["rest_power"]:
        rest, energy = directions[_REST], 0.0
        for d in range(len(rest)):
            rest[d] = white[row, d]
        for axis in directions[AXES:]:
            along = 0.0
            for d in range(len(rest)):
                along += axis[d] * rest[d]
            for d in range(len(rest)):
                rest[d] -= along * axis[d]
            energy += along * along
        scale = (
            episode["rest_power"] + CONE * max(energy - 2 * episode["axes_power"], 0.0)
        ) ** -0.5
        for d in range(len(rest)):
            rest[d] *= scale
        score = quick_score(directions, _REST, directions[SECOND], 2 * MEMORY)
        step = min(
            score - rules["second_drift"], rules["second_threshold"] / (2 * FEWEST_STEPS - 1)
        )
        if add_step_and_age(second, CUSUM, step) >= rules["second_threshold"]:
            return NEW_CHANNELS
    return SETTLED if episode["length"] % rules["settle"] == 0 else NOTHING


@kernel()
def combine(
    statistic: Floats,
    deviation: Floats,
    ratios: Floats,
    start: int,
    stop: int,
    limits: tuple[float, float],
    opened: tuple[bool, bool],
) -> float:
    """Give these rows the highest of all statistics, each over its limit.

    `ratios` are those of the watchers of white rows and of residuals, if there are any. `opened`
    says whether the method holds an episode, and whether anything does. Returns the watchers'
    peak in that episode.
    """
    (threshold, release), (by_method, is_open), peak = limits, opened, 0.0
    for t in range(start, stop):
        if not by_method:
            deviation[t] = statistic[t] / threshold if statistic[t] > 0.0 else 0.0
        if not len(ratios):
            continue
        other = max(ratios[0, t], ratios[1, t])
        deviation[t] = max(deviation[t], other)
        # A watcher shows where it is higher than the method, with its limit at the threshold.
        if not is_open:
            other = min(other, 0.99) if ratios[1, t] > release else ratios[0, t]
        if other > 0.0 and other * threshold > statistic[t]:
            statistic[t] = other * threshold
        peak = max(peak, other * threshold * is_open)
    return peak


def find_axes(progress: np.void, directions: Floats, recent: Floats) -> None:
    """From the latest samples, without those that may already belong to a second event."""
    settle = int(progress["rules"]["settle"])
    rows = recent[: len(recent) - min(int(progress["strong"]["age"]), settle // 2)][-settle:]
    powers, axes = leading(rows, min(MOST_AXES, rows.shape[1]))
    axes = axes[powers > noise_edge(*rows.shape)]
    directions[AXES:] = np.vstack([axes, np.zeros((MOST_AXES - len(axes), rows.shape[1]))])
    progress["episode"]["axes_power"] = powers[: len(axes)].sum()
    progress["episode"]["rest_power"] = max(powers[-1] * (len(axes) == MOST_AXES), 1.0)


def begin(progress: np.void, statistic: float, level: float, linger: int, quick: bool) -> None:
    """Open an episode whose scores had this mean, or start afresh where episodes are not held."""
    episode, rules = progress["episode"], progress["rules"]
    if rules["hold"]:
        episode["open"], episode["peak"], progress["statistic"]["value"] = 1, statistic, statistic
        episode["level"] = episode["level_at_peak"] = level
        episode["linger"], episode["quick"] = max(linger, LEAST_PAUSE * quick), quick
    else:
        episode["resting"], episode["stale"] = rules["rest"], rules["lag"] * quick


def end(progress: np.void) -> None:
    """Zero the statistic, and keep the data on both sides of this moment out of the calibration."""
    episode, rules = progress["episode"], progress["rules"]
    stale = rules["lag"] if episode["quick"] else episode["stale"]
    progress["statistic"] = progress["strong"] = progress["episode"] = 0
    episode["stale"] = stale
    discard_pending(progress["quiet"], rules["block"])
