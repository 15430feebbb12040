"""`subspace-cusum baselines`."""

from typing import Annotated

import typer

from service.cli.flags import DEFAULT_URL, UrlFlag
from service.cli.output.terminal import note, say
from service.cli.remote import connected
from service.wording import baseline_origin


def baselines(
    stream: Annotated[str, typer.Option(metavar="NAME", help="Whose baselines.")],
    activate: Annotated[
        int | None, typer.Option(metavar="NUMBER", help="Put this one back in force.")
    ] = None,
    url: UrlFlag = DEFAULT_URL,
) -> None:
    """List the baselines that a stream keeps, or put one back in force."""
    with connected(url, stream=stream) as client:
        if activate is not None:
            client.activate(stream, activate)
        kept = client.baselines(stream)
    for each in kept:
        state = "  (in force)" * each["in_force"]
        say(f"{each['number']}  {each['created'][:19]}Z  {baseline_origin(each)}{state}")
    if not kept:
        note(f"stream {stream!r} has learned no baseline")
