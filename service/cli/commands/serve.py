"""`subspace-cusum serve`."""

from typing import Annotated, Any

import typer

from service.cli.failure import CommandError
from service.cli.output.terminal import say
from service.cli.server_flags import config_from, server_flags


@server_flags()
def serve(
    check: Annotated[
        bool, typer.Option("--check", help="Print what would change in the streams, and exit.")
    ] = False,
    **flags: Any,
) -> None:
    """Run the service."""
    config = config_from(flags)
    if not check:
        from service.runtime.server import run_server

        run_server(config)
        return
    from service.runtime import checking

    found = list(checking.check(config))
    for line, _ in found or [("The configuration is valid, and changes no stream.", False)]:
        say(line)
    if refused := sum(is_refused for _, is_refused in found):
        raise CommandError(f"the configuration cannot be applied to {refused} of the streams")
