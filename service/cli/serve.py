"""`subspace-cusum serve`."""

from typing import Any

from service.cli.failure import CommandError
from service.cli.server_flags import config_from, server_flags
from service.store.database import StoreError


@server_flags()
def serve(**flags: Any) -> None:
    """Run the service."""
    config = config_from(flags)
    from service.server import run_server

    try:
        run_server(config)
    except StoreError as error:
        raise CommandError(str(error)) from error
