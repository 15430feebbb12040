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
    UrlFlag,
    flags_of,
    given_settings,
    input_paths,
    patience,
    read_options,
)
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
        float | None,
        typer.Option(min=1e-6, metavar="NUMBER", help="Send at this multiple of real time."),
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
    **flags: Any,
) -> None:
    """Feed files or a pipe to a server's stream, through outages.

    A new stream is created with the settings given. The token comes from SUBSPACE_CUSUM_TOKEN.
    """
    if append and offset is not None:
        raise CommandError("--append and --offset both say where to start; give one")
    paths, options, given = input_paths(files), read_options(flags), given_settings(flags)
    from service.cli.recording import Recording
    from service.cli.remote.client import Address, Client
    from service.cli.remote.upload import Upload

    client = Client(Address(url), patience(retry_for))
    with client.http:
        upload = Upload(client, stream, as_json, speed or (1.0 if realtime else None))
        recording = Recording(paths, options, given, urgent=not (speed or realtime))
        upload.send(recording, given, offset, append)
