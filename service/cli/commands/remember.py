"""`subspace-cusum remember`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from detector_core.settings import Settings
from service.cli.failure import CommandError
from service.cli.flags import (
    FilesArgument,
    TrainFlag,
    flags_of,
    given_settings,
    input_paths,
    read_options,
)
from service.cli.output.terminal import note
from service.cli.pattern_files import as_text, load_patterns, save_patterns
from service.formats.options import ReadOptions

_PLACE = "a sample's number, a duration from the start such as 90s, or a time"


@flags_of(Settings, ReadOptions)
def remember(
    name: Annotated[str, typer.Option(metavar="TEXT", help="What a repeat's alarm will call it.")],
    files: FilesArgument = None,
    start: Annotated[
        str | None, typer.Option("--from", metavar="PLACE", help=f"Its beginning: {_PLACE}.")
    ] = None,
    stop: Annotated[
        str | None, typer.Option("--to", metavar="PLACE", help="Its end, given likewise.")
    ] = None,
    save: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Add it to this file of patterns, and print nothing."),
    ] = None,
    train: TrainFlag = None,
    **flags: Any,
) -> None:
    """Take the signature of one event in recorded files, for --patterns.

    Give the settings that you detect with. The samples before the event show the noise.
    """
    paths, options, given = input_paths(files), read_options(flags), given_settings(flags)
    if save is not None and not save.parent.is_dir():
        raise CommandError(f"--save: there is no folder {save.parent}")
    patterns = given.pop("patterns", {}) | (load_patterns(save) if save and save.exists() else {})
    from service.cli.example import describe_signature, take_example

    signature = take_example(paths, train or [], options, given, name, start, stop)
    verb = "replaced" if name in patterns else "remembered"
    patterns = dict(Settings(patterns=patterns | {name: signature}).patterns or {})
    if save is None:
        print(as_text(patterns))  # ASCII JSON holds no control characters but its line ends
    else:
        save_patterns(save, patterns)
    note(f"{verb} {name!r}: {describe_signature(signature)}")
