"""`subspace-cusum backup`."""

from collections.abc import Iterator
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
    for name, cause in _damaged_streams(destination):
        note(f"warning: stream {name!r} is damaged, in the copy too: {cause}; keep older backups")


def _damaged_streams(directory: Path) -> Iterator[tuple[str, str]]:
    from detector_core.errors import SnapshotError
    from detector_core.snapshot import codec
    from service.store.sqlite import FILE_NAME, read_only

    with read_only(directory / FILE_NAME) as rows:
        for key, name in rows("SELECT key, name FROM streams WHERE name IS NOT NULL ORDER BY name"):
            try:
                codec.unpack(rows("SELECT detector FROM snapshots WHERE stream = ?", key)[0][0])
            except SnapshotError as error:
                yield name, str(error)
            except IndexError:
                yield name, "its snapshot is missing"
