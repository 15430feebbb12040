"""Adds scores up to the statistic, and decides where episodes begin and end."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector_core.arrays import Floats, Integers, Records
from detector_core.compiled import kernel
from detector_core.methods.protocol import Rule

# Why `advance` stopped. SURGE ends one episode and begins another.
NOTHING, ALARM, CLEAR, SURGE, REVIEW = range(5)

EPISODE = np.dtype(
    [
        # The rules in force.
        ("rule", "i8"),
        ("drift", "f8"),
        ("threshold", "f8"),
        ("largest_step", "f8"),
        ("hold", "i8"),
        ("rest", "i8"),
        ("settle", "i8"),
        ("quick_clear", "f8"),
        ("slow_clear", "f8"),
        ("faint_excess", "f8"),
        ("block", "i8"),  # zero when nothing is calibrated
        ("review_after", "i8"),
        # The statistic.
        ("outcome", "i8"),
        ("taken", "i8"),
        ("statistic", "f8"),
        ("rise", "f8"),
        ("age", "i8"),
        ("resting", "i8"),
        # The open episode.
        ("open", "i8"),
        ("length", "i8"),
        ("peak", "f8"),
        ("level", "f8"),
        ("level_at_peak", "f8"),
        ("fall", "f8"),
        ("surge", "f8"),
        # Quiet data for the calibration: the block in hand, the one before, and those accepted.
        ("excursion", "f8"),
        ("block_count", "i8"),
        ("block_sum", "f8"),
        ("block_peak", "f8"),
        ("waiting_count", "i8"),
        ("waiting_sum", "f8"),
        ("waiting_peak", "f8"),
        ("quiet_count", "i8"),
        ("quiet_sum", "f8"),
        ("quiet_peak", "f8"),
    ],
    align=True,
)

_LEVEL_MEMORY = 32
_LOG_ODDS_OF_FLAPPING = 16.0
_SURGE_FACTOR = 8.0  # of the episode's own mean score
_LEAST_SURGE = 60.0
_FAINTEST_LOG_RATIO = 0.05
_CUSUM, _CHART = int(Rule.CUSUM), int(Rule.CHART)


@kernel()
def advance(
    scores: Floats, white: Floats, recent: NDArray[np.float32], episodes: Records, start: int
) -> int:
    """Turn scores into the statistic, in place, from `start` until something happens.

    Returns the row at which it happened, with the cause in `outcome`, or -1. The white samples
    that were passed go into the ring `recent`.
    """
    episode = episodes[0]
    outcome, stop = NOTHING, start
    while stop < len(scores) and outcome == NOTHING:
        if episode["rule"] == _CUSUM and not episode["open"]:
            stop = _coast(episode, scores, stop)
            if stop == len(scores):
                break
        score = scores[stop]
        if not math.isnan(score):
            outcome = _follow(episode, score) if episode["open"] else _watch(episode, score)
            scores[stop] = episode["statistic"]
        stop += 1
    first = max(start, stop - len(recent))
    slot = (episode["taken"] + first - start) % len(recent)
    for t in range(first, stop):
        for d in range(white.shape[1]):
            recent[slot, d] = white[t, d]
        slot = slot + 1 if slot + 1 < len(recent) else 0
    episode["taken"] += stop - start
    episode["outcome"] = outcome
    return -1 if outcome == NOTHING else stop - 1


@kernel(inline=True)
def _coast(episode: Any, scores: Floats, t: int) -> int:
    """`_watch` for a CUSUM, kept in registers until a sample needs more; returns that sample."""
    drift, threshold, largest = episode["drift"], episode["threshold"], episode["largest_step"]
    statistic, age, count = episode["statistic"], episode["age"], episode["block_count"]
    total, peak, excursion = episode["block_sum"], episode["block_peak"], episode["excursion"]
    gathers, start, stop = episode["block"] > 0, t, len(scores)
    if gathers:
        stop = min(stop, t + episode["block"] - count - 1)
    while t < stop:
        step = scores[t] - drift
        reached = max(statistic, 0.0) + step
        if not (reached < threshold and step <= largest):  # NaN too
            break
        scores[t] = statistic = reached
        age = (age + 1) * (reached > 0.0)
        t += 1
        if gathers and count + t - start > 0:
            total += step + drift
            excursion = max(excursion, reached)
            peak = max(peak, excursion * (reached <= 0.0))
            excursion *= reached > 0.0
    episode["statistic"], episode["age"] = statistic, age
    episode["block_count"] += (t - start) * gathers
    episode["block_sum"], episode["block_peak"], episode["excursion"] = total, peak, excursion
    return t


@kernel(inline=True)
def _add(episode: Any, step: float) -> float:
    before = episode["statistic"]
    if episode["rule"] == _CUSUM:
        step += max(before, 0.0)
    elif episode["rule"] != _CHART:
        step += before if before > 36.0 else math.log1p(math.exp(before))
    episode["statistic"] = step
    return step


@kernel(inline=True)
def _watch(episode: Any, score: float) -> int:
    """One score outside an episode."""
    step = min(score - episode["drift"], episode["largest_step"])
    statistic = _add(episode, step)
    # How long the evidence has been building, which bounds the search for the onset.
    rise = statistic
    if episode["rule"] != _CUSUM:
        rise = episode["rise"] = max(episode["rise"], 0.0) + step - _FAINTEST_LOG_RATIO
    episode["age"] = (episode["age"] + 1) * (rise > 0.0)
    if episode["resting"]:
        episode["resting"] -= 1
    elif statistic >= episode["threshold"]:
        return ALARM
    return _gather(episode, step, statistic) if episode["block"] else NOTHING


@kernel(inline=True)
def _gather(episode: Any, step: float, statistic: float) -> int:
    """Collect quiet data. A block counts only once the next has passed without an alarm too."""
    episode["block_count"] += 1
    if episode["block_count"] <= 0:
        return NOTHING
    episode["block_sum"] += step + episode["drift"]
    # An excursion counts once, when it is over, however many blocks it has spanned.
    episode["excursion"] = max(episode["excursion"], statistic)
    over = (episode["age"] == 0) | (episode["rule"] == _CHART)
    episode["block_peak"] = max(episode["block_peak"], episode["excursion"] * over)
    episode["excursion"] *= not over
    if episode["block_count"] < episode["block"]:
        return NOTHING
    episode["quiet_count"] += episode["waiting_count"]
    episode["quiet_sum"] += episode["waiting_sum"]
    episode["quiet_peak"] = max(episode["quiet_peak"], episode["waiting_peak"])
    episode["waiting_count"], episode["block_count"] = episode["block_count"], 0
    episode["waiting_sum"], episode["block_sum"] = episode["block_sum"], 0.0
    episode["waiting_peak"], episode["block_peak"] = episode["block_peak"], 0.0
    return REVIEW if episode["quiet_count"] >= episode["review_after"] else NOTHING


@kernel()
def _follow(episode: Any, score: float) -> int:
    """One score inside an episode."""
    episode["peak"] = max(episode["peak"], _add(episode, score - episode["drift"]))
    episode["length"] += 1
    if _surges(episode, score):
        return SURGE
    if episode["rule"] == _CHART:
        episode["fall"] = episode["fall"] + 1 if score < episode["threshold"] else 0.0
        return CLEAR if episode["fall"] > episode["rest"] else NOTHING
    # The end is a change too, found by the same CUSUM run downwards. The stronger the event, the
    # less it can fall by chance, so the less of a fall proves that it is over.
    episode["fall"] = max(episode["fall"] + episode["drift"] - score, 0.0)
    if episode["fall"] == 0.0:
        episode["level_at_peak"] = episode["level"]
    excess = max(episode["level_at_peak"] - episode["drift"], episode["faint_excess"])
    needed = max(episode["slow_clear"] * episode["faint_excess"] / excess, episode["quick_clear"])
    if episode["fall"] < needed:
        return NOTHING
    # Even a strong signal passes through zero: an energy is below the drift with a chance of
    # about the root of drift over level, and a few such samples in a row must not end it.
    drift = episode["drift"]
    by_chance = 2 * _LOG_ODDS_OF_FLAPPING * drift / math.log(3 + 2 * excess / max(drift, 1e-9))
    return CLEAR if episode["fall"] >= by_chance else NOTHING


@kernel(inline=True)
def _surges(episode: Any, score: float) -> bool:
    """Follow the episode's level, and watch for a new event far above it."""
    level = max(episode["level"], episode["drift"], 1.0)
    needed = max(episode["threshold"], _LEAST_SURGE)
    if episode["length"] > episode["settle"]:
        step = min(score / level - _SURGE_FACTOR, needed / 3)
        episode["surge"] = max(episode["surge"] + step, 0.0)
    if episode["surge"] > 0.0:
        episode["age"] += 1
        score = min(score, 2 * level)
    else:
        episode["age"] = 0
    episode["level"] += (score - episode["level"]) / min(episode["length"] + 1, _LEVEL_MEMORY)
    return bool(episode["surge"] >= needed)


@kernel()
def spread(kept: Floats, first: int, stride: int, shown: float, statistic: Floats) -> float:
    """Give every sample the statistic of the latest kept one, and return the last."""
    source = 0
    for t in range(len(statistic)):
        if t == first:
            shown, source, first = kept[source], source + 1, first + stride
        statistic[t] = shown
    return shown


@kernel()
def note_times(stamps: Integers, recent_times: Integers, episodes: Records) -> None:
    """Put the times of the samples just taken into their ring."""
    taken = episodes[0]["taken"]
    for back in range(min(len(stamps), len(recent_times))):
        recent_times[(taken - 1 - back) % len(recent_times)] = stamps[len(stamps) - 1 - back]


def begin(episodes: Records, statistic: float, level: float) -> None:
    """Open an episode whose scores had this mean, or start afresh where episodes are not held."""
    if episodes["hold"][0]:
        episodes["open"], episodes["statistic"], episodes["peak"] = 1, statistic, statistic
        episodes["level"] = episodes["level_at_peak"] = level
    else:
        episodes["resting"] = episodes["rest"]


def end(episodes: Records) -> None:
    """Zero the statistic, and keep the data on both sides of this moment out of the calibration."""
    episode = episodes[0]
    for name in _ZEROED:
        episode[name] = 0
    episode["block_count"] = -episode["block"]


_NAMES = EPISODE.names or ()
_ZEROED = _NAMES[_NAMES.index("statistic") : _NAMES.index("quiet_count")]
