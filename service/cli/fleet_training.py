"""Trains one stream after another, on its files or on its stored samples, and says how it went."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from service.cli.failure import CommandError, explain
from service.cli.machines import FOR_EVER, Period
from service.cli.output.terminal import note, say
from service.cli.recording import Recording
from service.cli.remote_training import train_on_files
from service.cli.upload import Upload
from service.formats.maintenance_log import LogEntry
from service.formats.options import ReadOptions
from service.moments import nanoseconds_of
from service.store.event_fields import iso_time
from service.wording import supported_rate
from subspace_cusum import Client, ClientError, RefusedError

_FAULTS_OF_ONE = (CommandError, RefusedError, ValueError, OSError)


class Course(NamedTuple):
    """What the flags say."""

    start: str | None
    stop: str | None
    without: Sequence[Sequence[str]]
    log: Sequence[LogEntry]
    lead: int | None
    keep_real: bool
    options: ReadOptions
    given: dict[str, Any]
    source_history: bool = False

    def logged(self, name: str) -> list[Period]:
        return [entry.period(self.lead) for entry in self.log if entry.is_of(name)]


def train_machines(client: Client, machines: dict[str, list[Path]], course: Course) -> None:
    failed = 0
    for number, (name, paths) in enumerate(machines.items(), 1):
        title = f"[{number}/{len(machines)}] " * (len(machines) > 1) + name
        try:
            _tell(
                title,
                _on_files(client, name, paths, course)
                if paths
                else _on_stored(client, name, course),
            )
        except _FAULTS_OF_ONE as error:
            if len(machines) == 1:
                raise
            note(f"error: {title}: {explain(error)}")
            failed += 1
    if failed:
        raise CommandError(f"{failed} of {len(machines)} machines were not trained")


def _on_stored(client: Client, name: str, course: Course) -> dict[str, Any]:
    if course.given:
        raise CommandError("settings are for a new stream; retune this one instead")
    both: Any = [*course.without, *(tuple(map(iso_time, each)) for each in course.logged(name))]
    return client.train(
        name,
        start=course.start,
        stop=course.stop,
        exclude=both,
        keep_real=course.keep_real,
        source_history=course.source_history,
    )


def _on_files(client: Client, name: str, paths: list[Path], course: Course) -> dict[str, Any]:
    span, upload = (
        _period(course.start, course.stop),
        Upload(client, name, as_json=False, speed=None),
    )
    excluded = course.logged(name) + [_period(*each) for each in course.without]
    recording = Recording(paths, course.options, course.given, worded=upload.worded())
    is_new = upload.prepare(recording.settings_with_units, course.given)
    try:
        return train_on_files(
            client, upload.detail, recording, span, excluded, keep_real=course.keep_real
        )
    except _FAULTS_OF_ONE:
        with suppress(ClientError):
            if is_new and not client.describe(name)["next_offset"]:
                client.delete(name)
                note(f"deleted stream {name!r} again")
        raise


def _period(start: str | None, stop: str | None) -> Period:
    first = nanoseconds_of(start) if start else FOR_EVER[0]
    last = nanoseconds_of(stop) if stop else FOR_EVER[1]
    if first > last:
        raise CommandError(f"{start} lies after {stop}; swap them")
    return first, last


def _tell(title: str, reply: dict[str, Any]) -> None:
    *others, ready = reply["events"]
    remarks = [event["message"] for event in others if event["type"] == "warning"]
    if ready.get("supported_arl"):
        remarks.append(supported_rate(ready["supported_arl"], reply["sample_rate"]))
    say(f"{title}: baseline {reply['baseline']} is in force, from {ready['samples']:,} samples")
    for remark in (*reply["notes"], *remarks):
        note(f"note: {remark}")
