"""The kernel that sums an episode's energy, and dates its onset on each channel."""

import math
from typing import Any

import numpy as np

from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import kernel, part

# The body of an episode ends where the evidence for it is highest. The rest is its tail, and the
# wait for its end. Sums come in pairs: so far, and over the body.
SO_FAR, BODY = range(2)
_SUMS = [(name, "f8", 2) for name in ("count", "along", "total")]
TOTALS = np.dtype([*_SUMS, ("evidence", "f8"), ("earlier", "f8")])
CHANNEL = np.dtype(
    [
        ("energy", "f8", 2),  # in units of its noise
        # For each of _ONSET_POWERS: a CUSUM, and where that last left zero.
        ("odds", "f8", 2),
        ("since", "i8", 2),
        ("since_time", "i8", 2),
        ("onset", "i8"),  # -1 until a CUSUM is sure
        ("onset_time", "i8"),
        ("firm", "i8"),
        ("earlier", "f8"),  # its excess energy before the first sample that was still held
        ("departure", "f8"),  # the furthest that it has drifted
    ]
)
_SHARP, _FAINT = range(2)
_ONSET_POWERS = (30.0, 2.5)
SURE = 8.0  # log odds, beyond those of the number of chances
_FIRM = 4  # times that
_ROUNDING = 1e-10  # of a sample's energy, which may come up on channels that have none of it


@kernel()
def tally(white: Floats, rows: Floats, moments: Any, own: Any, start: int, stop: int) -> None:
    """Add these of the `white` samples, which are `rows` in the channels' noise units."""
    (positions, times), (records, channels, direction) = moments, own
    totals = records[0]
    for t in range(start, stop):
        along = length = energy = 0.0
        for d in range(len(direction)):
            along += white[t, d] * direction[d]
            length += direction[d] ** 2
            energy += white[t, d] ** 2
        along /= math.sqrt(length)
        for d in range(len(direction)):
            direction[d] += along * white[t, d]
        totals["count"][SO_FAR] += 1.0
        totals["along"][SO_FAR] += along * along
        totals["total"][SO_FAR] += energy
        count = totals["count"][SO_FAR]
        evidence = _evidence(totals["along"][SO_FAR], count)
        evidence = max(evidence, _evidence(totals["total"][SO_FAR], count * len(direction)))
        in_body, sure = evidence >= totals["evidence"], SURE + math.log(count * len(channels))
        if in_body:
            totals["evidence"] = evidence
            totals["count"][BODY], totals["along"][BODY] = count, totals["along"][SO_FAR]
            totals["total"][BODY] = totals["total"][SO_FAR]
        for c in range(len(channels)):
            channel, power = channels[c], max(rows[t, c] ** 2 - _ROUNDING * energy, 0.0)
            channel["energy"][SO_FAR] += power
            if in_body:
                channel["energy"][BODY] = channel["energy"][SO_FAR]
            if not channel["firm"]:
                _date(channel, power, positions[t], times[t], sure)


@part()
def _date(channel: Any, energy: float, position: int, time: int, sure: float) -> None:
    """A faint onset may be a stray burst, so for a time a sharp one can still take its place."""
    for kind in (_SHARP, _FAINT):
        if channel["odds"][kind] == 0.0:
            channel["since"][kind], channel["since_time"][kind] = position, time
        power = _ONSET_POWERS[kind]
        odds = max(channel["odds"][kind] + (energy * (1 - 1 / power) - math.log(power)) / 2, 0.0)
        channel["odds"][kind] = odds
        if odds > sure and (channel["onset"] < 0 or (kind == _SHARP and energy > power)):
            channel["onset"] = channel["since"][kind]
            channel["onset_time"] = channel["since_time"][kind]
        channel["firm"] |= odds > sure * (1 if kind == _SHARP else _FIRM)


@part()
def _evidence(energy: float, count: float) -> float:
    """Twice the log-likelihood ratio of so many values having more than unit power."""
    power = max(energy / count, 1.0)
    return count * (power - 1 - math.log(power))
