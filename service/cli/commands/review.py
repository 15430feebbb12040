"""`subspace-cusum review`."""

from typing import Annotated, Any, Literal

import typer

from service.cli.failure import CommandError
from service.cli.flags import DEFAULT_URL, JsonFlag, UrlFlag
from service.cli.output import terminal
from service.cli.output.event_lines import print_event
from service.cli.remote import connected


def review(
    alarm: Annotated[int, typer.Argument(min=1, metavar="ID", help="The alarm's id.")],
    acknowledge: Annotated[
        bool | None,
        typer.Option("--acknowledge/--unacknowledge", help="Say that it has been seen."),
    ] = None,
    verdict: Annotated[
        Literal["real", "normal", "none"] | None,
        typer.Option(help="normal teaches the stream this pattern; none takes a verdict back."),
    ] = None,
    note: Annotated[
        str | None, typer.Option(metavar="TEXT", help="Joins the alarm's notes.")
    ] = None,
    remember: Annotated[
        str | None, typer.Option(metavar="NAME", help="It is real; give its repeats this name.")
    ] = None,
    as_json: JsonFlag = False,
    url: UrlFlag = DEFAULT_URL,
) -> None:
    """Acknowledge an alarm, add a note, or say whether it was real."""
    given = {"acknowledged": acknowledge, "verdict": verdict, "note": note, "remember": remember}
    changes: dict[str, Any] = {name: value for name, value in given.items() if value is not None}
    if not changes:
        raise CommandError("give --acknowledge, --verdict, --note or --remember")
    changes |= {
        name: None for name, blank in (("verdict", "none"), ("note", "")) if given[name] == blank
    }
    with connected(url) as client:
        reviewed = client.review(alarm, **changes)
    own = {name: value for name, value in reviewed.items() if name not in ("events", "thread")}
    own["notes"] = reviewed["thread"]
    for event in (own, *reviewed["events"]):
        print_event(event, as_json)
    for remark in reviewed["notes"]:
        terminal.note(f"note: {remark}")
