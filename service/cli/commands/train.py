"""`subspace-cusum train`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from detector_core.settings import Settings
from service.cli.failure import CommandError
from service.cli.flags import (
    DEFAULT_URL,
    FromFlag,
    LeadFlag,
    MachinesArgument,
    ToFlag,
    UrlFlag,
    flags_of,
    given_settings,
    read_options,
)
from service.cli.output.terminal import note
from service.cli.remote import connected
from service.formats.options import ReadOptions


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
    source_history: Annotated[
        bool, typer.Option("--source-history", help="Read the stream's OPC UA server's history.")
    ] = False,
    url: UrlFlag = DEFAULT_URL,
    **flags: Any,
) -> None:
    """Put a baseline in force that is fitted to history: files, or else the stored samples.

    A new stream is created with the settings given. One that exists keeps its position, and is
    watched meanwhile. For stored samples, a time may also be a sample's position.
    """
    from service.cli.fleet_training import Course, train_machines
    from service.cli.machines import lead_of, machines_in, note_strangers
    from service.formats.maintenance_log import read_log

    options, given, ahead = read_options(flags), given_settings(flags), lead_of(lead)
    if not (files or stream):
        raise CommandError("name files or a folder, or a --stream to train on its stored samples")
    if files and source_history:
        raise CommandError("give files or --source-history, not both")
    periods = [each.split("/") for each in without or ()]
    if any(len(each) != 2 for each in periods):
        raise CommandError("--without: expected two times, as in 2026-01-05/2026-01-09")
    machines = machines_in(files, stream, log) if files else {stream or "": []}
    entries = read_log(log, options, note) if log else []
    note_strangers(entries, machines)
    with connected(url) as client:
        course = Course(
            start, stop, periods, entries, ahead, keep_real, options, given, source_history
        )
        train_machines(client, machines, course)
