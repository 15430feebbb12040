"""Notices stops, angles and context in a recording, and names the flags that declare them."""

import math
import shlex
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from detector_core import Settings
from detector_core.inputs.words import is_code
from detector_core.numerics.arrays import Flags, Floats
from service.formats.column_names import words_of
from service.wording import figure

# These only choose what to suggest, and were set by eye.
_MOST_VALUES, _MOST_CHANNELS, _FEWEST_ROWS = 2**18, 128, 200
_OFF, _ON = 0.05, 0.2  # of a channel's usual value while it runs
_SHORTEST_STOP = 5  # rows, on average
_EXPLAINED = 0.5  # of another channel's variance
_CAUSES = {"speed", "rpm", "load", "ambient", "outdoor", "outside", "setpoint", "sp", "wind"}
_CAUSES |= {"demand", "throughput", "drehzahl"}


class Stops(NamedTuple):
    column: int
    limit: float
    running: Flags


class PlantSurvey:
    """Keeps rows from all of a recording, further apart as it grows."""

    def __init__(self) -> None:
        self._parts: list[Floats] = []
        self._size, self._seen, self._stride = 0, 0, 1

    def add(self, values: Floats) -> None:
        kept = values[-self._seen % self._stride :: self._stride, :_MOST_CHANNELS].copy()
        self._parts.append(kept)
        self._size, self._seen = self._size + kept.size, self._seen + len(values)
        while self._size > _MOST_VALUES:
            self._parts = [np.vstack(self._parts)[::2].copy()]
            self._size, self._stride = self._parts[0].size, 2 * self._stride

    def suggestions(self, settings: Settings, names: Sequence[str]) -> list[str]:
        if sum(map(len, self._parts)) < _FEWEST_ROWS or settings.noise_power or settings.band:
            return []
        rows = np.vstack(self._parts)
        rows[is_code(rows) | (np.abs(rows) > 1e100)] = np.nan
        rows = _filled(rows)
        stops = _find_stops(rows)
        rate = (settings.sample_rate or 0) / self._stride
        found = [] if settings.active_when or not stops else [_of_stops(rows, stops, rate, names)]
        found += _angles(rows, settings, names)
        return [*found, *_context(rows[stops.running] if stops else rows, settings, names)]


def _filled(rows: Floats) -> Floats:
    """Each missing value is the one before, or the first."""
    known = ~np.isnan(rows)
    latest = np.maximum.accumulate(np.where(known, np.arange(len(rows))[:, None], 0))
    return np.nan_to_num(np.take_along_axis(rows, np.maximum(latest, known.argmax(axis=0)), 0))


def _explains(cause: Floats, rows: Floats) -> Flags:
    """The channels that are mostly a parabola of this one."""
    design = np.vander((cause - cause.mean()) / (cause.std() or 1.0), 3)
    left = rows - design @ np.linalg.lstsq(design, rows)[0]
    explained = left.var(axis=0) < (1 - _EXPLAINED) * rows.var(axis=0)
    return np.asarray(explained & (np.ptp(rows, axis=0) > 0))


def _find_stops(rows: Floats) -> Stops | None:
    """A channel that falls to zero for stretches, and takes others with it. A flag is best."""
    found = []
    for column, values in enumerate(rows.T):
        usual = float(np.quantile(values, 0.95))
        off, running = np.abs(values) <= _OFF * usual, values > _ON * usual
        count = np.count_nonzero(off[1:] & ~off[:-1])
        clear_cut = np.count_nonzero(~off & ~running) <= off.sum() / 5
        if usual <= 0 or count < 2 or off.sum() < _SHORTEST_STOP * count or not clear_cut:
            continue
        apart = np.abs(rows[running].mean(axis=0) - rows[off].mean(axis=0))
        if (followers := np.count_nonzero(apart > 2 * rows[running].std(axis=0))) > 1:
            limit = float(f"{np.quantile(values[running], 0.01) / 2:.2g}")
            merit = len(np.unique(values)) == 2, followers, -column
            found.append((merit, Stops(column, limit, values > limit)))
    return max(found, key=lambda each: each[0])[1] if found else None


def _of_stops(rows: Floats, stops: Stops, rate: float, names: Sequence[str]) -> str:
    name, count = names[stops.column], np.count_nonzero(stops.running[:-1] & ~stops.running[1:])
    flags = f"--active-when {shlex.quote(f'{name}>{stops.limit:g}')}"
    if (settling := _settling(rows, stops.running)) > 2 and rate:
        seconds = settling / rate
        unit, size = ("h", 3600) if seconds >= 3600 else ("m", 60) if seconds >= 60 else ("s", 1)
        flags += f" --settle {math.ceil(seconds / size)}{unit}"
    return (
        f"the plant seems to stop {count} times, when {name!r} falls to about 0; "
        f"to leave stops out, add {flags}"
    )


def _settling(rows: Floats, running: Flags) -> int:
    """Three time constants of the channel that is slowest to come up after a start, in rows."""
    edges = np.flatnonzero(np.diff(running, prepend=True, append=False))
    runs = edges[1 : 1 + (len(edges) - 1) // 2 * 2].reshape(-1, 2)
    length = min(int(np.median(np.diff(runs))), 1024) if len(runs) else 0
    starts = [rows[start : start + length] for start, stop in runs if stop - start >= length]
    if length < 8:
        return 0
    away = np.abs(np.mean(starts, axis=0) - rows[running].mean(axis=0))
    slow = away[0] > 2 * rows[running].std(axis=0)
    return 3 * int(np.argmax(away < away[0] / math.e, axis=0)[slow].max(initial=0))


def _angles(rows: Floats, settings: Settings, names: Sequence[str]) -> Iterator[str]:
    """Those that fill a circle, and leap from one end of it to the other."""
    own, flags, found = settings.of_channels(len(names)), [], []
    for column, values in enumerate(rows.T):
        steps, span = np.abs(np.diff(values)), float(np.ptp(values))
        for period in (360.0, 2 * math.pi):
            leaps = np.count_nonzero(steps > 0.75 * period)
            is_smooth = 4 * np.count_nonzero(steps > period / 4) <= 5 * leaps
            within = -period / 2 - 1e-6 <= values.min() and values.max() <= period + 1e-6
            fits = 0.95 * period <= span <= 1.001 * period and within and len(np.unique(values)) > 8
            if fits and leaps >= 2 and is_smooth and "wraps_at" not in own[column]:
                found.append(repr(names[column]))
                wraps = f"{names[column]}:wraps_at={figure(period, 7)}"
                flags.append(f"--per-channel {shlex.quote(wraps)}")
    if found:
        looks = "look like angles" if found[1:] else "looks like an angle"
        yield f"{', '.join(found)} {looks}; if so, add {' '.join(flags)}"


def _context(rows: Floats, settings: Settings, names: Sequence[str]) -> Iterator[str]:
    """A cause is known by its name, or by being set in steps; and other channels follow it."""
    causes, followers = list[str](), np.zeros(rows.shape[1], bool)
    is_set = np.count_nonzero(np.diff(rows, axis=0), axis=0) < len(rows) / 20
    for column, values in enumerate(rows.T):
        name, changes = names[column], np.count_nonzero(np.diff(values))
        named = not _CAUSES.isdisjoint(words_of(name))
        if name in (settings.context or ()) or changes < 3 or not (named or is_set[column]):
            continue
        follow = _explains(values, rows) & ~is_set & (np.arange(rows.shape[1]) != column)
        if (follow & ~followers).any() or (named and _explains_rest(values, rows, causes, names)):
            causes.append(name)
            followers |= follow
    if causes and len(causes) + len(settings.context or ()) < len(names):
        listed = ",".join([*(settings.context or ()), *causes])
        yield (
            f"other channels follow {', '.join(map(repr, causes))}; if that is a cause and no "
            f"symptom, add --context {shlex.quote(listed)}"
        )


def _explains_rest(cause: Floats, rows: Floats, causes: list[str], names: Sequence[str]) -> bool:
    """Whether it explains some other channel, once the earlier causes are taken out of that."""
    earlier = rows[:, [names.index(name) for name in causes]]
    design = np.column_stack([np.ones(len(rows)), earlier, earlier**2])
    left = rows - design @ np.linalg.lstsq(design, rows)[0]
    return bool(np.count_nonzero(_explains(cause, left) & (left.std(0) > 1e-6 * rows.std(0))) > 1)
