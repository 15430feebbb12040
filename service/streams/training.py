"""Puts a baseline from history in force on a stream, or an earlier one back. It blocks."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from detector_core import DetectorError, Settings
from detector_core.inputs.timestamps import NO_TIME
from detector_core.numerics.arrays import Flags, Integers
from detector_core.settings import Part, invalidated
from service.formats import Batch, FormatError, match_channels
from service.formats.errors import listed
from service.problems import ProblemError, explain
from service.store.database import CorruptError
from service.store.store import Store
from service.streams import history
from service.streams.channels import channels_settled_by, with_named_words
from service.streams.fitting import Fit, Order, Training
from service.streams.limits import check_limits
from service.streams.loaded import LoadedStream, Outcome
from service.streams.record import Profile
from service.streams.timing import batch_timing
from service.streams.versions import has_baseline, ready

if TYPE_CHECKING:
    from detector_core.monitoring.history import History


def train(stream: LoadedStream, asked: Training, fit: Fit) -> Outcome:
    detector, batch = stream.detector, asked.batch
    settings, names = detector.settings, detector.channel_names or ()
    if settings.noise_power is not None:
        raise ProblemError(
            "invalid_settings",
            "noise_power is given, so no baseline is learned; drop it, and train then",
            {"reason": "nothing_to_relearn"},
        )
    described: dict[str, Any] = {"source": "file"}
    if batch is None:
        gather = stored_rows(stream.resources.store, stream.key, stream.profile, asked)
        described = {"source": "samples", "from": asked.span.start, "to": asked.span.stop}
    else:
        batch = with_named_words(batch, detector)
        settings, names = _with_channels_of(batch, stream)
        gather = _file_rows(batch, asked, settings, names, stream)
    try:
        if not names:
            raise DetectorError("too_few_samples", "the stream has no samples; send a file")
        check_limits(settings, stream.resources.config)
        key = None if stream.revision is None else stream.key
        fitted = fit(Order(key, settings, names, gather))
    except DetectorError as error:
        raise ProblemError.invalid_samples(error) from error
    with stream.resources.making_room_for(stream.name, settings):
        stream.versions.leave(detector, set_aside=False)
    stream.versions.add(fitted, **described)
    if batch is not None:
        units = {name: unit for name, unit in batch.units.items() if name in names}
        stream.profile.note_stated(units, batch.vocabulary)
    outcome = stream.put_in_force(fitted.detector, fitted.events, {})
    notes, used = list(batch.notes if batch else ()), len(fitted.rows.values)
    if used < fitted.offered:
        excluded = f", of which {fitted.excluded:,} were excluded" * bool(fitted.excluded)
        notes.append(f"used {used:,} of {fitted.offered:,} samples{excluded}")
    return outcome.with_notes(notes)


def stored_rows(
    store: Store, key: int, profile: Profile, asked: Training
) -> "Callable[[History], None]":
    def gather(into: "History") -> None:
        for stretch in history.stretches(store, key, asked.span.start, asked.span.stop, profile):
            seams = np.flatnonzero(np.diff(stretch.indices) > 1) + 1
            for rows in np.split(np.arange(len(stretch.indices)), seams):
                run = stretch.part(slice(rows[0], rows[-1] + 1))
                assert run.values is not None
                times = np.where(run.timed, run.times, NO_TIME)
                into.add(
                    run.values, times, int(run.indices[0]), _among(run.indices, asked.excluded)
                )

    return gather


def _among(places: Integers, periods: Sequence[range]) -> Flags:
    flags = np.zeros(len(places), bool)
    for period in periods:
        flags |= (places >= period.start) & (places < period.stop)
    return flags


def _with_channels_of(batch: Batch, stream: LoadedStream) -> tuple[Settings, tuple[str, ...]]:
    """A file settles a stream's channels as its first batch would."""
    settings, names = stream.detector.settings, stream.detector.channel_names
    if not len(batch):
        raise ProblemError("invalid_samples", "the file holds no samples", {"reason": "no_samples"})
    if (channels := channels_settled_by(batch, stream.detector)) is None:
        return settings, names or ()
    if names and len(names) != batch.values.shape[1]:
        cause = f"expected {len(names)} values a sample, got {batch.values.shape[1]}"
        raise ProblemError("invalid_samples", cause, {"reason": "wrong_width"})
    try:
        settings = settings.changed(channels=channels)
    except ValueError as error:
        raise ProblemError("invalid_samples", explain(error)) from error
    return settings, settings.names_of(batch.values.shape[1])


def _file_rows(
    batch: Batch, asked: Training, settings: Settings, names: Sequence[str], stream: LoadedStream
) -> "Callable[[History], None]":
    try:
        values = match_channels(batch, tuple(names))
        if batch.names and len(batch.names) < len(names):
            absent = [name for name in names if name not in batch.names]
            raise FormatError("wrong_width", f"the file lacks the stream's {listed(absent)}")
    except FormatError as error:
        raise ProblemError.invalid_samples(error) from error
    times = None
    if batch.times is not None or batch.start_time is not None:
        rate = settings.sample_rate
        timing = batch_timing(batch, skip=0, first_index=0, sample_rate=rate, clock=None, arrival=0)
        times = timing.spelled_out(len(batch))
    elif settings.cycles and stream.activity.clock:
        raise ProblemError("invalid_samples", "a stream with cycles needs a file with times")
    rows, position = slice(asked.span.start, asked.span.stop), stream.next_offset - len(batch)
    excluded = _among(np.arange(len(batch)), asked.excluded)[rows]
    own = values[rows], None if times is None else times[rows], position + rows.start, excluded
    return lambda into: into.add(*own)


def activate(stream: LoadedStream, number: int) -> Outcome:
    """The settings that the baseline depends on come back with it. The others stay as they are."""
    live, versions = stream.detector, stream.versions
    kept = {version.number: version for version in versions.listed()}
    if number not in kept:
        raise no_such_baseline(number, list(kept))
    if number == stream.profile.baseline and has_baseline(live):
        return stream.describe()
    try:
        earlier = versions.restored(number)
        if earlier.channel_names != live.channel_names:
            earlier.retune(channels=live.settings.channels)
        changes = _needed_by(earlier.settings, live.settings)
        earlier.retune(**live.settings.changed(**changes).as_changes())
        stream.settings.changed(**changes)
        if not has_baseline(earlier):
            raise ValueError("it needs channels that the stream no longer has")
    except (ValueError, CorruptError) as error:
        cause = explain(error) if isinstance(error, ValueError) else error
        raise ProblemError(
            "invalid_settings", f"baseline {number} cannot be put back: {cause}"
        ) from error
    with stream.resources.making_room_for(stream.name, earlier.settings):
        versions.leave(live, set_aside=False)
    stream.profile.baseline = number
    return stream.put_in_force(earlier, [ready(earlier, kept[number])], changes)


def _needed_by(own: Settings, present: Settings) -> dict[str, Any]:
    """The fewest changes to the present settings with which a baseline of `own` ones holds."""
    everything = {k: v for k, v in own.as_changes().items() if k not in ("channels", "labels")}
    fewest = {
        name: value
        for name, value in everything.items()
        if invalidated(own, own.model_copy(update={name: getattr(present, name)})) == Part.BASELINE
    }
    with suppress(ValueError):
        if invalidated(own, present.changed(**fewest)) < Part.BASELINE:
            return fewest
    return everything


def no_such_baseline(number: int, kept: Sequence[int]) -> ProblemError:
    has = f"it keeps {', '.join(map(str, kept))}" if kept else "it has none"
    return ProblemError("baseline_not_found", f"the stream has no baseline {number}; {has}")
