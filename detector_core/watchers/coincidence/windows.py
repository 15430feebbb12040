"""The kernels: each sensor's energy in each view, and the low sum over sliding windows."""

import math
from typing import Any

import numpy as np

from detector_core import empirical
from detector_core.calibration.peaks import PEAKS, note, return_level
from detector_core.numerics.arrays import Floats, Integers, Records
from detector_core.numerics.compiled import kernel, part
from detector_core.watchers.protocol import STARVED, TURNED

VIEWS = 3  # the whole band, and by the sums and differences of neighbours its lower and upper half
BLOCKS = 4  # to a window, which moves on a block at a time
# For each window length, view and sensor: the usual log energy, its spread, and the latest blocks.
CENTRE, SPREAD, FIRST_BLOCK = range(3)
# For each window length and view: the low sum on noise, its limit, and how far it is from one to
# the other.
USUAL, LIMIT, RATIO = range(3)
# For each view and sensor: the block in hand, and the log of the tracked power.
GATHERED, LEVEL = range(2)
CLOCK = np.dtype(
    [
        ("step", "i8"),  # kept samples in a block of the shortest window; the next has twice that
        ("dropped", "i8"),
        ("tracking", "f8"),  # the share of its error that a level makes up at each look
        ("taken", "i8"),
        ("holds", "i8"),
        ("window", "i8"),  # the length of the one with the highest ratio
        ("starved", "i8"),
        ("peak", "f8"),  # of the excursion under way, against the limits for the warm-up
        ("raised", "f8"),  # how far the peaks since then have raised those
        *PEAKS,
    ]
)

RELEASE = 0.5  # the ratio below which an episode is over
_MARGINAL = empirical.MARGINAL
_TRACKED = math.log(2.0)  # a level moves as if no rise were larger
_LASTING = math.log(4.0)  # a larger rise is not tracked in an episode, and so holds it
_LOWEST_LEVEL = math.log(0.9)  # a lull is not made up for
_SILENT = 64  # kept samples without a value, after which a sensor counts as dead


@kernel()
def sensor_energies(
    values: Floats, uncertainty: Floats, owners: Integers, channels: Floats, energies: Floats
) -> None:
    """Fill zeroed `energies` (n, VIEWS + 1, sensors); the last view counts the values measured.

    `channels` has rows for the weight of each channel's energy, the usual power that it really
    has, the power that is only allowed for, and the last value. What is unknown counts as usual.
    """
    for t in range(len(values)):
        for c in range(len(owners)):
            sensor, value, last = owners[c], values[t, c], channels[3, c]
            if sensor < 0:
                continue
            weight, filled = channels[0, c], uncertainty[t, c] * channels[1, c] + channels[2, c]
            energies[t, 0, sensor] += weight * (value * value + filled)
            energies[t, 1, sensor] += weight * ((value + last) ** 2 / 2 + filled)
            energies[t, 2, sensor] += weight * ((value - last) ** 2 / 2 + filled)
            energies[t, VIEWS, sensor] += uncertainty[t, c] < 0.5 and abs(value) > 1e-15
            channels[3, c] = value


@kernel(allocates=True)
def low_sum(scores: Floats, dropped: int) -> float:
    """The length of the positive scores, without the highest. It spoils them."""
    for _ in range(dropped):
        scores[np.argmax(scores)] = -math.inf
    total = 0.0
    for score in scores:
        total += max(score, 0.0) ** 2
    return math.sqrt(total)


@kernel(allocates=True)
def follow(energies: Floats, own: tuple[Any, ...], shown: Floats, marks: Integers) -> None:
    """Move the windows on. `windows` is (lengths, rows, VIEWS, sensors), and so on as above."""
    clocks, windows, sums, sensors, silent_for = own
    clock, scores = clocks[0], np.empty(len(silent_for))
    ratio = sums[RATIO].max()
    for t in range(len(energies)):
        alive = 0
        for s in range(len(scores)):
            for view in range(VIEWS):
                sensors[GATHERED, view, s] += energies[t, view, s]
            silent_for[s] = 0 if energies[t, VIEWS, s] else silent_for[s] + 1
            alive += silent_for[s] < _SILENT
        starved = alive <= clock["dropped"]
        marks[t] |= STARVED * (starved > clock["starved"])
        clock["starved"] = starved
        clock["taken"] += 1
        if clock["taken"] % clock["step"] == 0:
            _look(clocks, windows, sums, sensors, scores)
            highest = np.argmax(sums[RATIO]) // VIEWS
            ratio, clock["window"] = sums[RATIO, highest].max(), BLOCKS * clock["step"] << highest
            holds = ratio >= (RELEASE if clock["holds"] else 1.0)
            marks[t] |= TURNED * (holds != clock["holds"])
            clock["holds"] = holds
            clock["peak"] = max(clock["peak"], ratio * (1 + clock["raised"]))
            if clock["horizon"] and ratio < RELEASE:
                note(clock, clock["peak"] * (clock["peak"] < _MARGINAL * (1 + clock["raised"])))
                clock["raised"] = max(return_level(clock, clock["step"]) - 1, 0.0)
                clock["peak"] = 0.0
        shown[t] = max(shown[t], ratio)


@part()
def _look(clocks: Records, windows: Floats, sums: Floats, sensors: Floats, scores: Floats) -> None:
    """End a block of the shortest window, and of each longer one whose turn it is."""
    clock = clocks[0]
    for length in range(len(windows)):
        step, window = clock["step"] << length, windows[length]
        if clock["taken"] % step:
            return
        count = clock["taken"] // step
        for view in range(VIEWS):
            for s in range(len(scores)):
                if length:
                    shorter = windows[length - 1, FIRST_BLOCK:, view, s]
                    block = shorter[2 * count % BLOCKS] + shorter[(2 * count - 1) % BLOCKS]
                else:
                    block, sensors[GATHERED, view, s] = sensors[GATHERED, view, s], 0.0
                window[FIRST_BLOCK + count % BLOCKS, view, s], total = block, 1e-30
                for row in range(FIRST_BLOCK, FIRST_BLOCK + BLOCKS):
                    total += window[row, view, s]
                level = sensors[LEVEL, view, s]
                rise = math.log(total / (BLOCKS * step)) - window[CENTRE, view, s] - level
                scores[s] = rise / window[SPREAD, view, s]
                if length == len(windows) - 1 and not (clock["holds"] and rise > _LASTING):
                    level += clock["tracking"] * min(rise, _TRACKED)
                    sensors[LEVEL, view, s] = max(level, _LOWEST_LEVEL)
            usual, found = sums[USUAL, length, view], low_sum(scores, clock["dropped"])
            room = (sums[LIMIT, length, view] - usual) * (1 + clock["raised"])
            sums[RATIO, length, view] = (found - usual) / room
