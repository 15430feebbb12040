"""The kernel: a pattern's beam, its CUSUM, and the test that the event is that pattern.

A strong repeat is noticed at its first sensor, before it can be told from another event. So an
alarm that begins like a pattern is held back until the pattern has crossed the array.
"""

import math
from typing import Any

import numpy as np

from detector_core.numerics.arrays import Floats, Integers, Records
from detector_core.numerics.compiled import kernel, part
from detector_core.watchers.protocol import TURNED

BEAM = np.dtype(
    [
        # Fitted.
        ("drift", "f8"),
        ("threshold", "f8"),
        ("correlation_time", "f8"),  # the samples of the beam that are worth one independent sample
        ("lift", "f8"),  # a repeat's power in the beam, over its power on all channels
        ("least_share", "f8"),
        ("least_agreement", "f8"),  # zero for a pattern that lies on one sensor
        ("sure", "f8"),  # the standard errors by which the sensors must agree
        ("patience", "f8"),  # the samples of the beam that a strong repeat may need to match
        ("tracking", "f8"),  # the rate at which `louder` follows
        ("dropped", "i8"),  # sensors, whose agreement does not count
        ("memory", "f8"),  # the samples over which the sums below fade
        # Running. The sums are over the present excursion of the CUSUM.
        ("taken", "i8"),
        ("louder", "f8"),  # how far the beam's noise has risen since the warm-up
        ("value", "f8"),
        ("age", "i8"),
        ("holds", "i8"),
        ("count", "f8"),
        ("excess", "f8"),  # of the beam's energy over the noise's
        ("total_excess", "f8"),  # the same of all channels, each at its delay
        ("chance", "f8"),  # the variance of the sensors' agreement, were they independent
    ]
)

_FEWEST_STEPS = 4
_SLACK, _FAIRLY_SURE = 2.0, 2.5  # standard errors
_CLIP = 3.0**2
_SHOWN_FROM = 0.25


@kernel(vector_math=True, allocates=True)
def follow(rows: Floats, own: tuple[Any, ...], shown: Floats, marks: Integers) -> Floats:
    """Take rows (n, k) of unit noise, and return the beam. `own` are the arrays of `Beam`.

    `past` is a ring for each channel, written twice over so that any stretch of it is contiguous.
    A channel's `taps` begin `offsets` after its oldest value. Its energy is spread in time as
    that of the taps is, by `profile`, so that an onset does not reach the beam first.
    """
    (beams, taps, profile, offsets, owners, past, agreement), output = own, np.empty(len(rows))
    beam, span, parts = beams[0], past.shape[1] // 2, np.empty(len(agreement))
    for t in range(len(rows)):
        slot, energy = beam["taken"] % span, 0.0
        beam["taken"] += 1
        parts[:] = 0.0
        for c in range(len(owners)):
            if owners[c] >= 0:
                past[c, slot] = past[c, slot + span] = rows[t, c]
                line, part, mine = past[c, slot + 1 + offsets[c] :], 0.0, -1.0
                for j in range(len(profile)):
                    part += taps[c, j] * line[j]
                    mine += profile[j] * line[j] * line[j]
                parts[owners[c]] += part
                energy += mine
        parts /= math.sqrt(1.0 + beam["louder"])
        unlike = beam["holds"] and not matches(beams, agreement, owners)
        output[t] = _add(beam, parts, energy, agreement, unlike)
        if not beam["holds"] and beam["value"] < beam["threshold"]:  # no event is tracked
            change = beam["tracking"] * (min(output[t] ** 2, _CLIP) - 1.0)
            beam["louder"] = max(beam["louder"] + change * (1.0 + beam["louder"]), 0.0)
        ratio = beam["value"] / beam["threshold"]
        if beam["holds"]:
            holds = ratio > 0.0
        elif ratio > _SHOWN_FROM and matches(beams, agreement, owners):
            holds = ratio >= 1.0
        else:
            holds, ratio = False, 0.0
        marks[t] |= TURNED * (holds != beam["holds"])
        beam["holds"], shown[t] = holds, max(shown[t], ratio)
    return output


@part()
def _add(beam: Any, parts: Floats, energy: float, agreement: Floats, unlike: bool) -> float:
    """One step of the CUSUM and of the sums, given each sensor's part of the beam.

    While an event is `unlike` the pattern, it counts as noise, so that it cannot hold the episode.
    """
    value, own, own_squared = 0.0, 0.0, 0.0
    for piece in parts:
        value, own, own_squared = value + piece, own + piece**2, own_squared + piece**4
    # The ceiling leaves room to fall, and yet ends the episode soon after any event.
    largest = beam["threshold"] / (_FEWEST_STEPS - 0.5)
    step = min((1.0 if unlike else value * value) - beam["drift"], largest)
    beam["value"] = min(max(beam["value"] + step, 0.0), 1.5 * beam["threshold"])
    alive = beam["value"] > 0.0
    kept = 1 - 1 / (beam["patience"] if beam["holds"] else beam["memory"])
    beam["age"] = (beam["age"] + 1) * alive
    beam["count"] = (kept * beam["count"] + 1.0) * alive
    beam["excess"] = (kept * beam["excess"] + value * value - 1.0) * alive
    beam["total_excess"] = (kept * beam["total_excess"] + energy) * alive
    beam["chance"] = (kept**2 * beam["chance"] + 2 * max(own * own - own_squared, 0.0)) * alive
    for s in range(len(parts)):
        agreement[s] = (kept * agreement[s] + parts[s] * (value - parts[s])) * alive
    return value


@kernel(allocates=True)
def matches(beams: Records, agreement: Floats, owners: Integers) -> bool:
    """Any strong event leaks into the beam. A repeat has most of its energy there, and its
    sensors agree with each other by more than chance."""
    beam, channels = beams[0], 0
    for owner in owners:
        channels += owner >= 0
    slack = _SLACK * math.sqrt(2 * beam["count"] * channels)
    heard, least = beam["excess"] * (1.0 + beam["louder"]), beam["least_share"] * beam["lift"]
    if heard < least * (beam["total_excess"] - slack):
        return False
    if beam["holds"] or not beam["least_agreement"]:  # then the sums are too short to agree
        return True
    rest = agreement.copy()
    for _ in range(beam["dropped"]):
        rest[np.argmax(rest)] = 0.0
    sure = beam["sure"]
    # Two sensors are slow to agree, however strong the repeat. A clear share makes up for that.
    if not beam["dropped"] and heard > least * (beam["total_excess"] + slack):
        sure = min(sure, _FAIRLY_SURE)
    is_sure = agreement.sum() > sure * math.sqrt(beam["correlation_time"] * beam["chance"])
    return bool(is_sure and rest.sum() > beam["least_agreement"] * beam["excess"])
