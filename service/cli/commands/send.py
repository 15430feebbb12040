"""`subspace-cusum send`."""

from typing import Annotated, Any

import typer

from detector_core.settings import Settings
from service.cli.failure import CommandError
from service.cli.flags import (
    DEFAULT_URL,
    FilesArgument,
    JsonFlag,
    RetryFlag,
    TrainFlag,
    UrlFlag,
    flags_of,
    given_settings,
    has_piped_input,
    input_paths,
    read_options,
)
from service.cli.remote import connected
from service.formats.options import ReadOptions


@flags_of(Settings, ReadOptions)
def send(
    stream: Annotated[str, typer.Option(metavar="NAME", help="The stream to feed.")],
    files: FilesArgument = None,
    url: UrlFlag = DEFAULT_URL,
    as_json: JsonFlag = False,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Send at the sample rate, not at full speed.")
    ] = False,
    speed: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NUMBER_OR_NAME",
            help="A number: send at this multiple of real time. A name: the channel that holds "
            "the shaft's speed in rpm. Repeat the flag for both.",
        ),
    ] = None,
    offset: Annotated[
        int | None,
        typer.Option(
            min=0,
            metavar="NUMBER",
            help="Where the first sample belongs in the stream. What it holds already is skipped.",
        ),
    ] = None,
    append: Annotated[
        bool, typer.Option("--append", help="Add the samples after all that the stream holds.")
    ] = False,
    retry_for: RetryFlag = None,
    train: TrainFlag = None,
    **flags: Any,
) -> None:
    """Feed files or a pipe to a server's stream, through outages.

    A new stream is created with the settings given, and begins with any --train files; one that
    exists is trained on them. The token comes from SUBSPACE_CUSUM_TOKEN.
    """
    if append and offset is not None:
        raise CommandError("--append and --offset both say where to start; give one")
    pace, flags["speed"] = _pace_and_channel(speed or [])
    options, given = read_options(flags), given_settings(flags)
    from service.cli.recording import Recording
    from service.cli.upload import Upload

    with connected(url, retry_for, stream) as client:
        upload = Upload(client, stream, as_json, pace or (1.0 if realtime else None))
        if train:
            upload.train(Recording(train, options, given, worded=upload.worded()), given)
            if not files and not has_piped_input():
                return
        paths, urgent = input_paths(files), not (pace or realtime)
        recording = Recording(paths, options, given, urgent=urgent, worded=upload.worded())
        upload.send(recording, given, offset, append)


def _pace_and_channel(given: list[str]) -> tuple[float | None, str | None]:
    pace = channel = None
    for text in given:
        try:
            pace = float(text)
        except ValueError:
            channel = text
    if pace is not None and not pace >= 1e-6:
        raise CommandError(f"--speed: expected a multiple of at least 1e-06, got {pace:g}")
    return pace, channel
