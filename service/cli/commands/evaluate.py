"""`subspace-cusum evaluate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from detector_core.settings import Settings
from service.cli.failure import CommandError
from service.cli.flags import (
    DEFAULT_URL,
    LeadFlag,
    MachinesArgument,
    UrlFlag,
    flags_of,
    given_settings,
    read_options,
)
from service.cli.output.terminal import note
from service.cli.remote import connected
from service.formats.options import ReadOptions


@flags_of(Settings, ReadOptions)
def evaluate(
    log: Annotated[
        Path, typer.Option(metavar="FILE", help="What broke: machine, start, end or failure, kind.")
    ],
    files: MachinesArgument = None,
    stream: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Without files, a stream to use; by default, all."),
    ] = None,
    rates: Annotated[
        str, typer.Option(metavar="A,B,...", help="The values of --false-alarm-every to compare.")
    ] = "30d,1y,10y",
    train_to: Annotated[
        str | None,
        typer.Option(
            metavar="TIME", help="Learn from files up to here. [default: a third of them]"
        ),
    ] = None,
    lead: LeadFlag = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print the results as JSON.")] = False,
    url: UrlFlag = DEFAULT_URL,
    **flags: Any,
) -> None:
    """Score the detector against a maintenance log, at several false-alarm rates.

    Files are learned from at first, without the logged events, and then watched. Without files, a
    server's stored samples are run on the baselines that were in force. Nothing changes.
    """
    from service.cli.evaluation import Trial
    from service.cli.evaluation_output import print_scores
    from service.cli.machines import lead_of, machines_in, note_strangers
    from service.formats.maintenance_log import read_log
    from service.moments import nanoseconds_of

    options, given = read_options(flags), given_settings(flags)
    if given.keys() & {"arl", "false_alarm_every", "threshold"}:
        raise CommandError("give the false-alarm rates as --rates, such as --rates 30d,1y")
    entries, each_rate = read_log(log, options, note), [rate.strip() for rate in rates.split(",")]
    trial = Trial(entries, lead_of(lead), list(dict.fromkeys(each_rate)), given)
    if files:
        if stream and stream[1:]:
            raise CommandError("with files, --stream names their one machine; give it once")
        machines = machines_in(files, stream[0] if stream else None, log)
        note_strangers(entries, machines)
        split = nanoseconds_of(train_to) if train_to else None
        results = trial.of_each(
            machines, lambda name: trial.on_files(name, machines[name], options, split)
        )
    elif train_to:
        raise CommandError("--train-to is for files; a stream runs on its own baselines")
    else:
        with connected(url) as client:
            names = stream or [each["id"] for each in client.streams()]
            note_strangers(entries, names)
            results = trial.of_each(names, lambda name: trial.on_stream(name, client))
    print_scores(results, trial.rates, as_json)
    if trial.failed:
        raise CommandError(f"{trial.failed} of the machines could not be scored")
