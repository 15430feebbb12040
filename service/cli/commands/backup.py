"""`subspace-cusum backup`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from service.cli.failure import CommandError
from service.cli.output.terminal import note
from service.cli.server_flags import config_from, server_flags


@server_flags("config", "data_dir")
def backup(
    destination: Annotated[Path, typer.Argument(help="A new directory for the copy.")], **flags: Any
) -> None:
    """Copy a data directory, even while its server runs.

    To restore, give the copy to serve as its --data-dir.
    """
    from service.store.sqlite import back_up

    config = config_from(flags)
    if config.database:
        raise CommandError("the data is in PostgreSQL, since database is set; use pg_dump")
    source = config.data_dir
    back_up(source, destination)
    note(f"copied {source} to {destination}")
