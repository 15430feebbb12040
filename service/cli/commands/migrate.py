"""`subspace-cusum migrate`."""

from importlib.util import find_spec
from typing import Any

from service.cli.failure import CommandError
from service.cli.output.terminal import note
from service.cli.server_flags import config_from, server_flags
from service.store.database import StoreError


@server_flags("config", "data_dir", "database")
def migrate(**flags: Any) -> None:
    """Copy a data directory into PostgreSQL, whole or not at all.

    Stop the server first, and give an unused database. Offsets, event ids and webhook positions
    carry over, and the directory keeps its data.
    """
    config = config_from(flags)
    if config.database is None:
        raise CommandError(
            "give the postgresql:// address in SUBSPACE_CUSUM_DATABASE or --database"
        )
    if not find_spec("psycopg"):
        raise CommandError("migrate needs an extra: in a clone, pip install '.[postgres]'")
    from service.store.postgres.transfer import transfer

    try:
        copied = transfer(config.data_dir, config.database.get_secret_value())
    except StoreError as error:
        raise CommandError(f"nothing was migrated: {error}") from error
    note(
        f"copied {copied['snapshots']} streams, {copied['batches']} batches and "
        f"{copied['events']} events from {config.data_dir}; now give serve the same --database"
    )
