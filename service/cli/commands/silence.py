"""`subspace-cusum silence`."""

import json
from typing import Annotated

import typer

from detector_core.settings import parse_duration
from service.cli.failure import CommandError
from service.cli.flags import DEFAULT_URL, UrlFlag
from service.cli.output.terminal import note, say
from service.cli.remote import connected


def silence(
    streams: Annotated[
        list[str] | None,
        typer.Argument(
            metavar="STREAM", help="Names, in which * stands for any text.", show_default=False
        ),
    ] = None,
    duration: Annotated[
        str | None, typer.Option("--for", metavar="DURATION", help="Such as 2h.")
    ] = None,
    start: Annotated[str | None, typer.Option(metavar="TIME", help="By default, now.")] = None,
    reason: Annotated[str | None, typer.Option(metavar="TEXT", help="For others to read.")] = None,
    end: Annotated[
        int | None, typer.Option(min=1, metavar="ID", help="End this silence now.")
    ] = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each as a line of JSON.")] = False,
    url: UrlFlag = DEFAULT_URL,
) -> None:
    """Keep streams from paging anyone for a time, as in maintenance.

    Without a stream, it lists the silences.
    """
    if any((streams, duration, start, reason)) and (end or not (streams and duration)):
        raise CommandError("give streams with --for, or --end alone")
    with connected(url) as client:
        if end is not None:
            client.end_silence(end)
            note(f"ended silence {end}")
            return
        if streams and duration:
            listed = [client.silence(streams, parse_duration(duration), start=start, reason=reason)]
            for pattern in listed[0]["unmatched"]:
                note(f"note: no stream has such a name yet: {pattern}")
        elif not (listed := client.silences()):
            note("nothing is silenced")
    for each in listed:
        why = f": {each['reason']}" if each["reason"] else ""
        names = ", ".join(each["streams"])
        line = f"silence {each['id']} of {names} from {each['start']} to {each['end']}"
        say(json.dumps(each) if as_json else line + why)
