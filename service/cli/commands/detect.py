"""`subspace-cusum detect`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from detector_core.settings import Settings
from service.cli.flags import (
    FilesArgument,
    JsonFlag,
    TrainFlag,
    flags_of,
    given_settings,
    input_paths,
    read_options,
)
from service.formats.options import ReadOptions


@flags_of(Settings, ReadOptions)
def detect(
    files: FilesArgument = None,
    as_json: JsonFlag = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="OUT", help="Draw the run to a .png, .svg or .pdf.")
    ] = None,
    train: TrainFlag = None,
    **flags: Any,
) -> None:
    """Find the episodes in recorded files, with no server.

    Reads tables, JSON, .npy, miniSEED and more; see what it makes of them with read. Several files
    are one recording.
    """
    paths, options, given = input_paths(files), read_options(flags), given_settings(flags)
    from service.cli.offline_run import run_offline

    run_offline(paths, train or [], options, given, as_json, plot)
