"""Takes a checked batch of any size through a stream's lifecycle, with its warnings."""

import numpy as np

from detector_core.events import Event
from detector_core.inputs.clock import TimeFault
from detector_core.inputs.samples import PIECE_VALUES, as_floats
from detector_core.inputs.timestamps import to_datetime
from detector_core.monitoring.lifecycle import Lifecycle
from detector_core.monitoring.span import Span
from detector_core.numerics.padding import padded

_SHORTEST_PIECE = 256


def take_batch(
    lifecycle: Lifecycle, batch: Span, time_faults: list[TimeFault], has_missing: bool
) -> list[Event]:
    """The batch's events, in order. Its rows, of any numeric type, go in bounded pieces."""
    events: list[Event] = []
    count, width = batch.rows.shape
    gaps = [fault for fault in reversed(time_faults) if fault.missed]
    for fault in time_faults:
        if not fault.missed:
            _warn(lifecycle, batch, fault, events)
    longest = piece = max(PIECE_VALUES // padded(width), _SHORTEST_PIECE)
    if has_missing:
        _report_missing(lifecycle, batch, longest, events)
    done = 0
    while done < count:
        if gaps and gaps[-1].row == done:
            gap, expected = gaps.pop(), lifecycle.settings.by_frequency
            envelope = lifecycle.monitoring and lifecycle.monitoring.watchers.envelope
            if envelope and envelope.is_starved:
                moment = batch.position + done, to_datetime(batch.stamp(done))
                events += lifecycle.faults.about_stream(
                    "runs_too_short", *moment, f"{len(envelope.rows):,}"
                )
            lifecycle.skip(gap.missed)
            if not lifecycle.snapshots.is_regular(
                batch.position + done, gap.missed, expected=expected
            ):
                _warn(lifecycle, batch, gap, events)
        stop = done + lifecycle.room(min((gaps[-1].row if gaps else count) - done, piece))
        span = batch if stop - done == count else batch.part(done, stop)
        if (rows := as_floats(span.rows)) is not span.rows:
            span = span._replace(rows=rows)
        done += lifecycle.take(span, events)
        # What was left over had been worked on in vain, so go carefully for a while.
        piece = _SHORTEST_PIECE if done < stop else min(2 * piece, longest)
    if len(events) > 1:
        events.sort(key=lambda event: (event.index, event.type != "warning"))
    return events


def _warn(lifecycle: Lifecycle, batch: Span, fault: TimeFault, events: list[Event]) -> None:
    row, code, seconds, _ = fault
    time, size = to_datetime(batch.stamp(row)), f"{abs(seconds):g} s"
    if code == "rate_mismatch":
        rate = lifecycle.settings.sample_rate
        size = f"about {1 / seconds:.3g} Hz, but sample_rate is {rate:g}"
    events += lifecycle.faults.about_stream(code, batch.position + row, time, size)


def _report_missing(lifecycle: Lifecycle, batch: Span, step: int, events: list[Event]) -> None:
    faults = lifecycle.faults
    for start in range(0, len(batch.rows), step):
        span = batch.part(start, start + step)
        # Sensors may be off while the plant is, but not the one that says so.
        idle = span.active is not None and ~span.active[:, None] & lifecycle.may_rest
        if speed := lifecycle.settings.speed:  # which may be reported seldom, and is judged apart
            idle = idle | (np.array(lifecycle.names, object) == speed)
        for row, channels in faults.new_outages(np.where(idle, 0.0, span.rows), span.position):
            moment = span.position + row, to_datetime(span.stamp(row))
            events += faults.about_channels("missing_values", *moment, channels, lifecycle.names)
