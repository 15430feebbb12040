"""`subspace-cusum report`."""

from pathlib import Path
from typing import Annotated

import typer

from service.cli.flags import DEFAULT_URL, FromFlag, ToFlag, UrlFlag
from service.cli.output.terminal import note
from service.cli.remote import connected


def report(
    output: Annotated[Path, typer.Argument(metavar="OUT")] = Path("report.html"),
    start: FromFlag = None,
    stop: ToFlag = None,
    label: Annotated[
        list[str] | None, typer.Option(metavar="NAME=VALUE", help="Only these streams; repeatable.")
    ] = None,
    url: UrlFlag = DEFAULT_URL,
) -> None:
    """Write one page on the worst machines, the alarms, the sensors and the time not watched.

    It is HTML that needs nothing else, and covers the last 30 days by default.
    """
    with connected(url) as client:
        client.report(output, start=start, stop=stop, labels=label or ())
    note(f"wrote {output}")
