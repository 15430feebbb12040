"""`subspace-cusum export`."""

import sys
from pathlib import Path
from typing import Annotated, Literal

import typer

from service.cli.failure import CommandError
from service.cli.flags import DEFAULT_URL, FromFlag, ToFlag, UrlFlag
from service.cli.remote import connected


def export(
    stream: Annotated[
        str | None, typer.Option(metavar="NAME", help="This stream's samples.")
    ] = None,
    start: FromFlag = None,
    stop: ToFlag = None,
    alarm: Annotated[
        int | None, typer.Option(min=1, metavar="ID", help="This alarm's whole episode instead.")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="FILE", help="By default, standard output."),
    ] = None,
    form: Annotated[
        Literal["csv", "json", "npy"] | None,
        typer.Option("--format", help="By default, the ending of --output, or csv."),
    ] = None,
    expected: Annotated[
        bool,
        typer.Option("--expected", help="Add what was expected of each value, and the spread."),
    ] = False,
    url: UrlFlag = DEFAULT_URL,
) -> None:
    """Write a server's stored samples to a file.

    --from and --to may also be samples' positions.
    """
    if (stream is None) == (alarm is None) or (alarm and (start or stop)):
        raise CommandError("give --stream, with any --from and --to, or --alarm alone")
    if output is not None and not output.parent.is_dir():
        raise CommandError(f"--output: there is no folder {output.parent}")
    if output and not form and output.suffix.lower() not in ("", ".csv", ".txt", ".json", ".npy"):
        raise CommandError(f"--output: cannot write {output.suffix}; use .csv, .json or .npy")
    with connected(url, stream=stream) as client:
        file = output or sys.stdout.buffer
        if stream is not None:
            client.export(stream, file, start, stop, format=form, expected=expected)
        elif alarm is not None:
            client.export_episode(alarm, file, format=form, expected=expected)
