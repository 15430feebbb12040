"""Traces laid side by side on one grid of times."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from detector_core.numerics.arrays import Floats, Integers
from service.formats.batch import Batch
from service.formats.column_names import select
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, listed, option
from service.formats.traces.archive import Archive, Trace

_VALUES_AT_ONCE = 2**19
# A channel this many times slower than most is housekeeping, not part of the array.
_SLOWEST = 5
_LARGEST_RATIO = 1000
# A baseline is best learned from whole samples, so a ragged start is trimmed if it is this short.
_RAGGED_SHARE = 0.05
# A silence of every channel is kept as missing samples up to this long, and jumped beyond it.
_LONGEST_SILENCE = 10_000


@dataclass
class _Run:
    start: int
    samples: int
    places: list[int]


@dataclass
class _Segment:
    """Records of one channel that follow each other without a gap."""

    channel: int
    records: Integers
    # Grid samples for each sample of its own.
    ratio: Fraction
    first_row: int = 0

    def __post_init__(self) -> None:
        self.ends = np.cumsum(self.records[:, 1])
        self.start = int(self.records[0, 0])
        self.rows = math.floor((int(self.ends[-1]) - 1) * self.ratio) + 1

    def values(self, archive: Archive, start: int, stop: int) -> Floats:
        """Its rows from start to stop, counted from its own first."""
        if self.ratio == 1:
            return self._own_samples(archive, start, stop)
        from scipy.signal import resample_poly

        up, down = self.ratio.numerator, self.ratio.denominator
        # The filter reaches ten samples of the slower rate to each side.
        margin = math.ceil(11 * max(1, up / down))
        cycles = max(start - margin, 0) // up
        samples = self._own_samples(archive, cycles * down, (stop + margin) * down // up + 1)
        # The filter's ripple would turn a large offset into a tone.
        level = np.nan_to_num(samples[0])
        with np.errstate(all="ignore"):
            resampled = resample_poly(samples - level, up, down, padtype="edge") + level
        rows: Floats = resampled[start - cycles * up : stop - cycles * up]
        return np.where(np.isfinite(rows), rows, np.nan)

    def _own_samples(self, archive: Archive, start: int, stop: int) -> Floats:
        first, last = np.searchsorted(self.ends, [start, stop - 1], side="right")
        before = int(self.ends[first - 1]) if first else 0
        return archive.samples(self.records[first : last + 1])[start - before : stop - before]


def read_traces(archive: Archive, context: DecodeContext) -> Iterator[Batch]:
    """Aligned batches, with gaps as missing values. Where records overlap, the earlier wins."""
    traces, rate = _choose_traces(archive, context)
    names = _chosen_names(traces, context)
    context.limits.check_shape(1, len(names))
    channels = {name: place for place, name in enumerate(names)}
    segments = [each for trace in traces for each in _segments(trace, channels[trace.name], rate)]
    origin = _place_on_grid(segments, rate, context)
    # Later segments are written first, so that earlier ones cover them.
    segments.sort(key=lambda segment: -segment.start)
    firsts = np.array([segment.first_row for segment in segments])
    lasts = firsts + [segment.rows for segment in segments]
    stretches = _stretches(firsts, lasts)
    context.admit(sum(stop - start for start, stop in stretches), len(names))
    if len(stretches) > 1:
        context.note(f"jumped {len(stretches) - 1} long gap(s) in which no channel has samples")
    at_once = max(_VALUES_AT_ONCE // len(names), 1024)
    exact_period = 10**9 / Fraction(rate).limit_denominator(10**9)
    for begin, end in stretches:
        for start in range(begin, end, at_once):
            stop = min(start + at_once, end)
            values = np.full((stop - start, len(names)), np.nan)
            for place in np.flatnonzero((firsts < stop) & (lasts > start)):
                segment, first = segments[place], int(firsts[place])
                low, high = max(start, first), min(stop, int(lasts[place]))
                values[low - start : high - start, segment.channel] = segment.values(
                    archive, low - first, high - first
                )
            offsets = np.round(np.arange(stop - start) * (1e9 / rate)).astype(np.int64)
            times = offsets + (origin + round(start * exact_period))
            context.share_read = stop / stretches[-1][1]
            stamps = times.view("datetime64[ns]") if archive.dated else None
            yield Batch(values, names, stamps, sample_rate=rate)


def _chosen_names(traces: list[Trace], context: DecodeContext) -> tuple[str, ...]:
    names = list(dict.fromkeys(trace.name for trace in traces))
    wanted = select(context.options.columns or (), names, must_exist=False, by_position=False)
    return tuple(names[place] for place in wanted) if len(wanted) == len(names) else tuple(names)


def _choose_traces(archive: Archive, context: DecodeContext) -> tuple[list[Trace], float]:
    options = context.options
    traces = list(archive.traces.values())
    if not traces:
        got = f"only the log channels {listed(list(archive.logs))}" if archive.logs else "none"
        raise FormatError("no_channels", f"expected channels with samples, got {got}")
    if archive.logs:
        context.note(f"skipped the log channels {listed(list(archive.logs))}")
    names = list(dict.fromkeys(trace.name for trace in traces))
    wanted = select(options.columns or (), names, must_exist=True) or range(len(names))
    unwanted = select(options.exclude or (), names, must_exist=False)
    kept = {names[place] for place in set(wanted) - set(unwanted)}
    traces = [trace for trace in traces if trace.name in kept]
    if not traces:
        raise FormatError("no_channels", f"none of the channels {listed(names)} is left")
    # Clocks that run a hair fast or slow state rates such as 19.9999.
    rates = Counter(rate for _, rate in {(each.name, _nominal(each.rate)) for each in traces})
    usual = max(rates, key=lambda rate: (rates[rate], rate))
    rate = options.resample or min(rate for rate in rates if rate * _SLOWEST >= usual)
    slowest = rate / _LARGEST_RATIO if options.resample else rate
    fits = [slowest <= _nominal(trace.rate) <= rate * _LARGEST_RATIO for trace in traces]
    if not all(fits):
        left_out = [trace.name for trace, fit in zip(traces, fits, strict=True) if not fit]
        message = (
            f"{listed(left_out)}, too far from {rate:g} Hz; {option('resample')} sets the rate"
        )
        if not any(fits):
            raise FormatError("bad_option", f"cannot use {message}")
        context.note(f"left out {message}")
    traces = [trace for trace, fit in zip(traces, fits, strict=True) if fit]
    if any(_nominal(trace.rate) != rate for trace in traces):
        context.note(f"resampled to {rate:g} Hz; {option('resample')} sets another rate")
    return traces, rate


def _nominal(rate: float) -> float:
    rounded = float(f"{rate:.3g}")
    return rounded if math.isclose(rate, rounded, rel_tol=1e-4) else rate


def _segments(trace: Trace, channel: int, rate: float) -> Iterator[_Segment]:
    slower, faster = sorted((rate, trace.rate))
    ratio = Fraction(slower / faster).limit_denominator(_LARGEST_RATIO)
    ratio = ratio if rate <= trace.rate else 1 / ratio
    period = 1e9 * float(ratio) / rate
    records = trace.records()
    runs: list[_Run] = []
    for place, (start, count) in enumerate(records[:, :2].tolist()):
        # The records of runs that overlap come interleaved.
        lateness = [((start - run.start) / period - run.samples, run) for run in runs[-4:]]
        run = next((run for late, run in lateness if abs(late) <= 0.5), None)
        if run is None:
            if any(late + count <= 0.5 for late, _ in lateness):
                continue
            runs.append(run := _Run(start, 0, []))
        run.places.append(place)
        run.samples += count
    for run in runs:
        yield _Segment(channel, records[run.places], ratio)


def _place_on_grid(segments: list[_Segment], rate: float, context: DecodeContext) -> int:
    """Give each segment its first row. Returns the time of row 0."""
    period = 1e9 / rate
    starts: dict[int, int] = {}
    for segment in segments:
        starts[segment.channel] = min(starts.get(segment.channel, segment.start), segment.start)
    earliest = min(starts.values())
    covered = sum(segment.rows for segment in segments) / len(starts) * period
    ragged = max(_RAGGED_SHARE * covered, period / 2)
    origin = max(start for start in starts.values() if start - earliest <= ragged)
    if origin - earliest > 1.5 * period:
        context.note(
            f"skipped the first {(origin - earliest) / 1e9:.4g} s, before all channels had begun"
        )
    for segment in segments:
        segment.first_row = round((segment.start - origin) / period)
    return origin


def _stretches(firsts: Integers, lasts: Integers) -> list[tuple[int, int]]:
    """The ranges of rows in which some channel has samples, short silences included."""
    stretches: list[tuple[int, int]] = []
    for first, last in sorted(zip(firsts.tolist(), lasts.tolist(), strict=True)):
        first = max(first, 0)
        if stretches and first - stretches[-1][1] <= _LONGEST_SILENCE and first < last:
            stretches[-1] = (stretches[-1][0], max(stretches[-1][1], last))
        elif first < last:
            stretches.append((first, last))
    return stretches
