"""`subspace-cusum serve`."""

from typing import Any

from service.cli.server_flags import config_from, server_flags


@server_flags()
def serve(**flags: Any) -> None:
    """Run the service."""
    config = config_from(flags)
    from service.runtime.server import run_server

    run_server(config)
