"""`subspace-cusum read`."""

from typing import Annotated, Any

import typer

from service.cli.flags import FilesArgument, flags_of, given_settings, input_paths, read_options
from service.formats.options import ReadOptions


@flags_of(ReadOptions)
def read(
    files: FilesArgument = None,
    sample_rate: Annotated[
        str | None,
        typer.Option(metavar="NUMBER", help="Rows a second, when joining separate readings."),
    ] = None,
    **flags: Any,
) -> None:
    """Print what is understood of files, as clean CSV.

    These are the rows that detect and send would take. Notes go to standard error.
    """
    paths, options = input_paths(files), read_options(flags)
    from service.cli.clean_csv import print_recording
    from service.cli.recording import Recording

    given = given_settings({"sample_rate": sample_rate})
    print_recording(Recording(paths, options, given, urgent=True))
