"""`subspace-cusum audit`."""

import json
from typing import Annotated

import typer

from service.cli.flags import DEFAULT_URL, FromFlag, ToFlag, UrlFlag
from service.cli.output.terminal import note, say
from service.cli.remote import connected


def audit(
    stream: Annotated[str | None, typer.Option(metavar="NAME", help="Only this stream's.")] = None,
    user: Annotated[str | None, typer.Option(metavar="NAME", help="Only this user's.")] = None,
    action: Annotated[str | None, typer.Option(metavar="WORD", help="Such as retune.")] = None,
    start: FromFlag = None,
    stop: ToFlag = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print each as a line of JSON.")] = False,
    url: UrlFlag = DEFAULT_URL,
) -> None:
    """Print who changed what on a server, newest first."""
    entry = None
    with connected(url, stream=stream) as client:
        for entry in client.audit(stream, user=user, action=action, start=start, stop=stop):
            before, after = entry["before"] or {}, entry["after"] or {}
            changes = ", ".join(
                f"{name} {json.dumps(before.get(name)):.200} -> {json.dumps(after.get(name)):.200}"
                for name in before | after
            )
            parts = entry["time"], entry["user"], entry["action"], entry["stream"], entry["subject"]
            say(
                json.dumps(entry)
                if as_json
                else "  ".join(map(str, filter(None, (*parts, changes))))
            )
    if entry is None:
        note("no changes match")
