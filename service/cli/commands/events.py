"""`subspace-cusum events`."""

import sys
from typing import Annotated, Any, Literal

import typer

from service.cli.failure import CommandError
from service.cli.flags import DEFAULT_URL, FromFlag, JsonFlag, ToFlag, TypesFlag, UrlFlag
from service.cli.output.event_lines import print_event
from service.cli.output.terminal import note
from service.cli.remote import connected


def events(
    stream: Annotated[str | None, typer.Option(metavar="NAME", help="Only this stream's.")] = None,
    start: FromFlag = None,
    stop: ToFlag = None,
    verdict: Annotated[
        Literal["real", "normal", "none"] | None,
        typer.Option(help="Only alarms with this verdict; none is for those not yet judged."),
    ] = None,
    acknowledged: Annotated[
        bool | None,
        typer.Option(
            "--acknowledged/--unacknowledged", help="Only alarms that someone has seen, or not."
        ),
    ] = None,
    types: TypesFlag = "alarm,clear",
    as_json: JsonFlag = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Print a table for a spreadsheet.")] = False,
    url: UrlFlag = DEFAULT_URL,
) -> None:
    """Print a server's stored events, oldest first."""
    if as_json and as_csv:
        raise CommandError("--json and --csv both say how to print; give one")
    filters: dict[str, Any] = {"types": types, "start": start, "stop": stop}
    filters |= {"verdict": verdict, "acknowledged": acknowledged}
    with connected(url, stream=stream) as client:
        if as_csv:
            client.export_events(sys.stdout.buffer, stream, **filters)
            return
        event = None
        for event in client.events(stream, **filters):
            print_event(event, as_json)
        if event is None:
            note("no events match")
