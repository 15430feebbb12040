"""Training a server's stream on files, of which only the rows to be used are sent."""

from collections.abc import Sequence
from typing import Any

from detector_core.settings import Settings
from service.cli.failure import CommandError
from service.cli.machines import FOR_EVER, Period, gathered
from service.cli.output.progress import progress_bar
from service.cli.recording import Recording
from service.formats.errors import listed
from subspace_cusum import Client


def train_on_files(
    client: Client,
    detail: dict[str, Any],
    recording: Recording,
    span: Period = FOR_EVER,
    excluded: Sequence[Period] = (),
    *,
    keep_real: bool = False,
) -> dict[str, Any]:
    """`detail` is the stream's description. Gives the reply."""
    own, name = tuple(channel["name"] for channel in detail["channels"]), detail["id"]
    numbered = tuple(map(str, range(recording.width)))
    names = (own if own != numbered else None) or recording.names or numbered
    if absent := [each for each in names if recording.names and each not in recording.names]:
        raise CommandError(f"the files lack the stream's {listed(absent)}")
    held = {key: value for key, value in detail["settings"].items() if value is not None}
    settings = Settings(**held | {"channels": names})
    with progress_bar(f"Reading {name}") as advance:
        history = gathered(
            *(recording, settings, names, span, excluded),
            lambda done: advance(done, recording.files.fraction_read),
        )
    rows = history.rows()
    times = rows.times.view("M8[ns]") if rows.timed else None
    channels = None if names == numbered else names
    reply = client.train(name, rows.values, times, channels=channels, keep_real=keep_real)
    if len(rows.values) < history.offered:
        left_out = f", of which {history.excluded:,} were excluded" * bool(history.excluded)
        reply["notes"].insert(
            0, f"sent {len(rows.values):,} of {history.offered:,} samples{left_out}"
        )
    return reply
