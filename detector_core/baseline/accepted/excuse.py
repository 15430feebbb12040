"""The kernel that whitens samples again by the accepted regime that fits them best."""

import math

import numpy as np

from detector_core.numerics.arrays import Floats, Records
from detector_core.numerics.compiled import kernel

BREAK_EVEN = 2 * math.log(2)  # the energy at which an SNR of 1 and noise are equally likely
ON = 3.0  # log odds
RELEASE = 8.0  # further log odds, which keep a regime on through a lull
_SWITCH = 8.0  # the most log odds by which one regime can trail another
CONE = 0.02  # of a repeat's power may lie off its axes: about eight degrees
_LEAP, _LEVEL_RATE, _JOLT_DECAY = 16.0, 1 / 8, 0.6


@kernel(allocates=True)
def excuse(white: Floats, axes: Floats, powers: Floats, gates: Floats, regimes: Records) -> None:
    along, variances = np.empty(len(axes)), np.empty(len(axes))
    for t in range(len(white)):
        for i in range(len(axes)):
            total = 0.0
            for d in range(axes.shape[1]):
                total += axes[i, d] * white[t, d]
            along[i] = total
        stop, best, best_odds, chosen = 0, -1, -math.inf, 0
        for j in range(len(regimes)):
            regime = regimes[j]
            first, stop = stop, stop + regime["rank"]
            on, is_on, strength = ON + math.log(max(stop - first, 1)), False, 0.0
            for i in range(first, stop):
                gate = gates[i] + (along[i] ** 2 - BREAK_EVEN) / 4
                gates[i] = min(max(gate, 0.0), on + RELEASE)
                is_on |= gate >= on
                strength += along[i] ** 2 / powers[i] / (stop - first)
            if not is_on:
                regime["odds"], regime["level"], regime["jolt"] = -_SWITCH, 0.0, 0.0
                continue
            for i in range(first, stop):
                fitted = max(min(strength, regime["ceiling"]) * powers[i], 1.0)
                regime["odds"] += (along[i] ** 2 * (1 - 1 / fitted) - math.log(fitted)) / 2
                variances[i] = min(strength * regime["headroom"], regime["ceiling"]) * powers[i]
            if regime["odds"] > best_odds:
                best, best_odds, chosen = j, regime["odds"], first
        if best < 0:
            continue
        for j in range(len(regimes)):
            regimes[j]["odds"] = max(regimes[j]["odds"] - best_odds, -_SWITCH)
        regime, energy = regimes[best], 0.0
        for i in range(chosen, chosen + regime["rank"]):
            energy += min(along[i] ** 2, variances[i])
        leap = energy - _LEAP * max(regime["level"], 1.0)
        regime["jolt"] = max(_JOLT_DECAY * regime["jolt"], leap)
        regime["level"] += _LEVEL_RATE * (energy - regime["level"])
        stray = 1.0 + CONE * energy + regime["jolt"]
        for d in range(axes.shape[1]):
            white[t, d] /= math.sqrt(stray)
        for i in range(chosen, chosen + regime["rank"]):
            change = along[i] * (max(variances[i], stray) ** -0.5 - stray**-0.5)
            for d in range(axes.shape[1]):
                white[t, d] += change * axes[i, d]
