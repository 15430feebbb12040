"""`subspace-cusum train`."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from detector_core.settings import Settings
from service.cli.failure import CommandError, explain
from service.cli.flags import (
    DEFAULT_URL,
    FromFlag,
    ToFlag,
    UrlFlag,
    flags_of,
    given_settings,
    read_options,
)
from service.cli.machines import (
    FOR_EVER,
    LeadFlag,
    MachinesArgument,
    Period,
    lead_of,
    machines_in,
    note_strangers,
)
from service.cli.output.terminal import note, say
from service.cli.remote import connected
from service.formats.options import ReadOptions
from service.moments import nanoseconds_of
from service.store.event_fields import iso_time
from service.wording import supported_rate
from subspace_cusum.errors import ClientError, RefusedError

if TYPE_CHECKING:
    from subspace_cusum import Client


@flags_of(Settings, ReadOptions)
def train(
    files: MachinesArgument = None,
    stream: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="The stream; by default, each machine's name."),
    ] = None,
    start: FromFlag = None,
    stop: ToFlag = None,
    without: Annotated[
        list[str] | None, typer.Option(metavar="FROM/TO", help="A period to leave out; repeatable.")
    ] = None,
    log: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Leave out this maintenance log's events.")
    ] = None,
    lead: LeadFlag = None,
    keep_real: Annotated[
        bool, typer.Option("--keep-real", help="Also learn from alarms that were judged real.")
    ] = False,
    url: UrlFlag = DEFAULT_URL,
    **flags: Any,
) -> None:
    """Put a baseline in force that is fitted to history: files, or else the stored samples.

    A new stream is created with the settings given. One that exists keeps its position, and is
    watched meanwhile. For stored samples, a time may also be a sample's position.
    """
    from service.formats.maintenance_log import read_log

    options, given, ahead = read_options(flags), given_settings(flags), lead_of(lead)
    if not (files or stream):
        raise CommandError("name files or a folder, or a --stream to train on its stored samples")
    periods = [each.split("/") for each in without or ()]
    if any(len(each) != 2 for each in periods):
        raise CommandError("--without: expected two times, as in 2026-01-05/2026-01-09")
    machines = machines_in(files, stream, log) if files else {stream or "": []}
    entries, failed = read_log(log, options) if log else [], 0
    note_strangers(entries, machines)
    with connected(url) as client:
        for number, (name, paths) in enumerate(machines.items(), 1):
            logged = [entry.period(ahead) for entry in entries if entry.is_of(name)]
            title = f"[{number}/{len(machines)}] " * (len(machines) > 1) + name
            try:
                if paths:
                    excluded = logged + [_period(*each) for each in periods]
                    chosen = _period(start, stop), excluded
                    reply = _on_files(client, name, paths, options, given, *chosen, keep_real)
                elif given:
                    raise CommandError("settings are for a new stream; retune this one instead")
                else:
                    both: Any = periods + [tuple(map(iso_time, each)) for each in logged]
                    reply = client.train(
                        name, start=start, stop=stop, exclude=both, keep_real=keep_real
                    )
            except (CommandError, RefusedError, ValueError, OSError) as error:
                if len(machines) == 1:
                    raise
                note(f"error: {title}: {explain(error)}")
                failed += 1
            else:
                _tell(title, reply)
    if failed:
        raise CommandError(f"{failed} of {len(machines)} machines were not trained")


def _period(start: str | None, stop: str | None) -> Period:
    first = nanoseconds_of(start) if start else FOR_EVER[0]
    last = nanoseconds_of(stop) if stop else FOR_EVER[1]
    if first > last:
        raise CommandError(f"{start} lies after {stop}; swap them")
    return first, last


def _on_files(
    client: "Client",
    name: str,
    paths: list[Path],
    options: ReadOptions,
    given: dict[str, Any],
    span: Period,
    excluded: list[Period],
    keep_real: bool,
) -> dict[str, Any]:
    from service.cli.recording import Recording
    from service.cli.remote_training import train_on_files
    from service.cli.upload import Upload

    upload = Upload(client, name, as_json=False, speed=None)
    recording = Recording(paths, options, given, worded=upload.worded())
    is_new = upload.prepare(recording.settings_with_units, given)
    try:
        return train_on_files(client, upload.detail, recording, span, excluded, keep_real=keep_real)
    except (CommandError, RefusedError, ValueError, OSError):
        with suppress(ClientError):
            if is_new and not client.describe(name)["next_offset"]:
                client.delete(name)
        raise


def _tell(title: str, reply: dict[str, Any]) -> None:
    *others, ready = reply["events"]
    remarks = [event["message"] for event in others if event["type"] == "warning"]
    if ready.get("supported_arl"):
        remarks.append(supported_rate(ready["supported_arl"], reply["sample_rate"]))
    say(f"{title}: baseline {reply['baseline']} is in force, from {ready['samples']:,} samples")
    for remark in (*reply["notes"], *remarks):
        note(f"note: {remark}")
