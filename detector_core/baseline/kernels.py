"""The loops over samples of the baseline's stages. Each stage's module says what it is for."""

import math
from typing import Any

import numpy as np

from detector_core.baseline.autoregression.channel import LARGEST_VALUE
from detector_core.baseline.mixing import LARGEST_WHITE, exceeds, mix_with
from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.numerics.compiled import kernel
from detector_core.numerics.lanes import as_lanes, minimum, where
from detector_core.numerics.padding import GROUP

_NOT_DENORMAL = 1e-100  # a filter that rings down into denormal numbers runs 100 times slower
_CERTAIN = 1e-6
_BURST_POWER = 3.0  # that the CUSUMs are designed for
_HIGH = 8.0  # log odds, which noise passes less than one time in 3,000
_CEILING = 15.0  # so that a sensor is back within 40 samples of a burst, however strong
GAIN_CLIP = 3.0**2
TRUSTED = 0.1  # the uncertainty below which a value may move a gain
_LOWEST_GAIN, _HIGHEST_GAIN = 1e-3, 1.05  # the second is as far as steady noise takes it by chance


@kernel()
def subtract_references(rows: Floats, columns: Integers, own: Any, turned: Floats) -> None:
    periods, centres, rates, partners = own
    for t in range(len(rows)):
        for i, c in enumerate(columns):
            reference, period, sine, cosine, has_partners = centres[i], periods[i], 0.0, 0.0, False
            for j, other in enumerate(columns):
                angle = 2 * math.pi * (rows[t, other] / periods[j] % 1 - partners[i, j])
                has_partners |= not math.isnan(partners[i, j])
                if not math.isnan(angle):
                    sine, cosine = sine + math.sin(angle), cosine + math.cos(angle)
            if has_partners:
                mean = math.atan2(sine, cosine) / (2 * math.pi)
                reference = period * mean if sine or cosine else np.nan
            turned[t, c] = (rows[t, c] - reference + period / 2) % period - period / 2
            if rates[i] and not math.isnan(rows[t, c]):
                moved = reference + rates[i] * turned[t, c]
                centres[i] = (rows[t, c] if math.isnan(moved) else moved) % period


@kernel()
def compress(values: Floats, knots: Floats, weights: Floats) -> None:
    for t in range(len(values)):
        for c in range(knots.shape[1]):
            total = weights[-1, c] * values[t, c]
            for i in range(len(knots)):
                total += weights[i, c] * max(min(values[t, c], knots[i, c]), -knots[i, c])
            values[t, c] = total


@kernel()
def filter_band(
    values: Floats, uncertainty: Floats, terms: Floats, memories: Floats, first: int, stride: int
) -> int:
    """Filter in place, move rows `first`, `first + stride`, ... to the front, and count them.

    `memories` has a padded row for each past value, and one for the uncertainty.
    """
    rows, row_uncertainty = as_lanes(values, GROUP), as_lanes(uncertainty, GROUP)
    memory, kept = as_lanes(memories, GROUP), 0
    gain, decay, a1, a2, b1, b2, c1, c2, d1, d2 = terms
    for g in range(rows.shape[1]):
        x1, x2, p1, p2 = memory[0, g], memory[1, g], memory[2, g], memory[3, g]
        q1, q2, r1, r2 = memory[4, g], memory[5, g], memory[6, g], memory[7, g]
        s1, s2, uncertain = memory[8, g], memory[9, g], memory[10, g]
        due, kept = first, 0
        for t in range(len(rows)):
            # Every section has its zeros at 0 Hz and at half the sample rate: x[t] - x[t - 2].
            x = gain * rows[t, g]
            p = x - (x2 + _NOT_DENORMAL + a2 * p2) - a1 * p1
            q = p - (p2 + _NOT_DENORMAL + b2 * q2) - b1 * q1
            r = q - (q2 + _NOT_DENORMAL + c2 * r2) - c1 * r1
            s = r - (r2 + _NOT_DENORMAL + d2 * s2) - d1 * s1
            x2, x1, p2, p1, q2, q1, r2, r1, s2, s1 = x1, x, p1, p, q1, q, r1, r, s1, s
            uncertain = decay * uncertain + (1.0 - decay) * row_uncertainty[t, g]
            if t == due:
                uncertain = where(uncertain > _CERTAIN * (1.0 - decay), uncertain, 0.0)
                rows[kept, g], row_uncertainty[kept, g] = s, uncertain
                due, kept = due + stride, kept + 1
        memory[0, g], memory[1, g], memory[2, g], memory[3, g] = x1, x2, p1, p2
        memory[4, g], memory[5, g], memory[6, g], memory[7, g] = q1, q2, r1, r2
        memory[8, g], memory[9, g], memory[10, g] = s1, s2, uncertain
    return kept


@kernel(allocates=True)
def prewhiten(
    levels: Floats, uncertainty: Floats, own: tuple[Floats, ...], values: Floats, missing: Flags
) -> None:
    """A value that the autoregression left out is replaced by its prediction, lines and all."""
    (centre, inverse_scale, weights, shallow, past), depth = own, len(own[-1])
    line = np.empty(depth + len(levels))
    for c in range(len(centre)):
        for j in range(depth):
            line[j] = past[j, c]
        for t in range(len(levels)):
            value = (levels[t, c] - centre[c]) * inverse_scale[c]
            missing[t, c] = inverse_scale[c] > 0.0 and (uncertainty[t, c] >= 1.0 or value != value)
            if missing[t, c] or inverse_scale[c] == 0.0:
                value = 1e-100  # or a long outage would decay into denormal numbers
                for j in range(depth):
                    value += weights[j, c] * line[t + j]
            line[depth + t] = value = min(max(value, -LARGEST_VALUE), LARGEST_VALUE)
            for j in range(depth):
                value -= shallow[j, c] * line[t + j]
            values[t, c] = value
        for j in range(depth):
            past[j, c] = line[len(levels) + j]


@kernel(allocates=True)
def blank_bursts(
    rows: tuple[Floats, Floats, Floats], owners: Integers, most: int, noise: Any
) -> None:
    """`evidence` has a row for the plain CUSUMs, and one for those whitened by `slabs`."""
    (values, uncertainty, separated), (power, slabs, evidence) = rows, noise
    gain, cost = (1 - 1 / _BURST_POWER) / 2, math.log(_BURST_POWER) / 2
    odds, blanked = np.empty(evidence.shape[1]), np.empty(evidence.shape[1], np.bool_)
    white, room = np.empty((1, values.shape[1])), np.empty(len(owners))
    for t in range(len(values)):
        blanked[:], whitened, free = False, 0, most
        while whitened <= (len(slabs) > 0):
            if whitened:  # anew after each blanking, since a burst leaks into its fellows
                mix_with(values[t : t + 1], uncertainty[t : t + 1], slabs, white, room)
                for c in range(len(owners)):
                    if owners[c] >= 0 and not blanked[owners[c]]:
                        separated[t, c] = white[0, c] * math.sqrt(power[c])
            for s in range(len(odds)):
                odds[s] = -math.inf if blanked[s] else evidence[whitened, s]
            for c in range(len(owners)):
                if owners[c] >= 0:
                    energy = white[0, c] ** 2 if whitened else values[t, c] ** 2 / power[c]
                    odds[owners[c]] += gain * energy - cost
            loudest = np.argmax(odds)
            if free and odds[loudest] >= _HIGH:
                evidence[whitened, loudest] = min(odds[loudest], _CEILING)
                blanked[loudest], free = True, free - 1
                for c in range(len(owners)):
                    if owners[c] == loudest:
                        values[t, c], uncertainty[t, c] = 0.0, 1.0
                continue
            for s in range(len(odds)):
                if not blanked[s]:
                    evidence[whitened, s] = min(max(odds[s], 0.0), _CEILING)
            whitened += 1


@kernel()
def follow_gains(
    white: Floats, uncertainty: Floats, gains: Floats, rate: float, own: bool, also: Floats
) -> None:
    """Scale `white` in place, nudging each gain so that the clipped power stays at its usual.

    `gains` has padded rows for those and for the inverse of the usual power, or zero if there is no
    noise. With `own`, each coordinate stands for one channel. `also` is scaled alike.
    """
    rows, row_uncertainty = as_lanes(white, GROUP), as_lanes(uncertainty, GROUP)
    table, others = as_lanes(gains, GROUP), as_lanes(also, GROUP)
    for g in range(rows.shape[1]):
        gain, usual_inverse = table[0, g], table[1, g]
        pull = 0.5 * rate * usual_inverse
        for t in range(len(rows)):
            rows[t, g] = value = rows[t, g] * gain
            if len(also):
                others[t, g] = others[t, g] * gain
            if not own and exceeds(uncertainty, t, TRUSTED):
                continue
            sound = (usual_inverse > 0.0) & (row_uncertainty[t, g] <= TRUSTED)
            up = where(sound & (gain <= _HIGHEST_GAIN), 1.0 + 0.5 * rate, 1.0)
            down = where(sound & (gain > _LOWEST_GAIN), pull, 0.0)
            gain = gain * up - gain * down * minimum(value * value, GAIN_CLIP)
        table[0, g] = gain


@kernel()
def scale_rows(rows: Floats, scale: float, white: Floats) -> bool:
    """Write `rows * scale` to `white`, with zero for NaN; return whether all were finite."""
    values, out, finite = rows.flat, white.flat, True
    for i in range(rows.size):
        finite &= math.isfinite(values[i])
        scaled = min(max(values[i] * scale, -LARGEST_WHITE), LARGEST_WHITE)
        out[i] = 0.0 if math.isnan(values[i]) else scaled
    return finite
