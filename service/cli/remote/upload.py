"""Feeding a recording to a stream: where to start, how fast, and how to carry on."""

import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from service.cli.failure import CommandError, explain
from service.cli.output.event_lines import print_event
from service.cli.output.progress import progress_bar
from service.cli.output.terminal import note
from service.cli.recording import Recording
from service.cli.remote.client import Client, RefusedError
from service.cli.remote.stream import RemoteStream
from service.formats.batch import Batch
from service.formats.body import parse_time

_VALUES_AT_ONCE = 2**17
_SECONDS_AT_ONCE = 0.1
# The server reports times to the microsecond.
_TIME_RESOLUTION = np.timedelta64(1, "us")


class Upload:
    def __init__(self, client: Client, name: str, as_json: bool, speed: float | None) -> None:
        self._stream = RemoteStream(client, name)
        self._as_json = as_json
        self._speed = speed
        self._sent = 0

    def send(
        self, recording: Recording, given: dict[str, Any], offset: int | None, append: bool
    ) -> None:
        """`offset` is the stream position of the recording's first sample, if the user knows it."""
        if self._speed and not recording.sample_rate:
            raise CommandError("sending in real time needs --sample-rate, or a file with times")
        held = self._stream.position()
        if offset is not None and offset > held:
            raise CommandError(f"--offset {offset} would leave a hole: the stream holds {held}")
        self._stream.prepare(recording.settings, given)
        if offset is None:
            live = append or not held or not recording.files.are_regular
            offset = held if live else self._infer_offset(recording, held)
        if held > offset:
            note(f"the stream holds {held - offset:,} of these samples already; skipping them")
        try:
            end = self._feed_through_losses(recording, given, offset, held)
        except (CommandError, ValueError, OSError) as error:
            if not self._sent:
                raise
            raise CommandError(
                f"{explain(error)} ({self._sent:,} samples were stored; "
                f"the same input with --offset {offset} carries on after them)"
            ) from error
        note(f"sent {self._sent:,} samples to {self._stream.name!r}, which now holds {end:,}")

    def _infer_offset(self, recording: Recording, held: int) -> int:
        """Resume or append where the times prove which is meant. A guess could lose samples."""
        last_text, times = self._stream.detail.get("last_time"), recording.first.times
        if last_text and times is not None:
            last = parse_time(last_text)
            if times[0] > last + _TIME_RESOLUTION:
                return held
            places, start = [], 0
            for batch in recording:
                if batch.times is not None:
                    places += (
                        start + np.flatnonzero(abs(batch.times - last) <= _TIME_RESOLUTION)
                    ).tolist()
                start += len(batch)
            if held - 1 in places:
                return 0
            if len(places) == 1 and places[0] < held:
                return int(held - 1 - places[0])
        raise CommandError(
            f"stream {self._stream.name!r} holds {held:,} samples already; say --offset 0 if they "
            "are the start of this input, or --append to add it after them"
        )

    def _feed_through_losses(
        self, recording: Recording, given: dict[str, Any], offset: int, held: int
    ) -> int:
        """A server restored from a backup has lost samples, which a file can supply again."""
        while True:
            try:
                return self._feed(recording, offset, held)
            except RefusedError as refusal:
                if refusal.code != "offset_ahead" or not recording.files.are_regular:
                    raise
                held = refusal.problem["next_offset"]
                if held < offset:
                    raise
            note(f"the stream has gone back to {held:,} samples; sending again from there")
            self._stream.prepare(recording.settings, given)

    def _feed(self, recording: Recording, offset: int, held: int) -> int:
        """Send all that lies beyond `held`, and give the stream's position after it."""
        pace = self._speed * recording.sample_rate if self._speed and recording.sample_rate else 0
        rows = max(_VALUES_AT_ONCE // recording.width, 1)
        rows = min(rows, max(round(pace * _SECONDS_AT_ONCE), 1)) if pace else rows
        began, position = None, held
        with progress_bar("Sending") as advance:
            for batch in _pieces(recording, held - offset, rows):
                began = began or time.monotonic()
                if pace:
                    due = began + (position - held + len(batch) - 1) / pace
                    time.sleep(max(due - time.monotonic(), 0))
                for event in self._stream.post(batch, position):
                    print_event(event, self._as_json)
                position += len(batch)
                self._sent += len(batch)
                advance(position - offset, None if pace else recording.files.fraction_read)
        return position


def _pieces(recording: Recording, skip: int, rows: int) -> Iterator[Batch]:
    for batch in recording:
        for start in range(skip, len(batch), rows):
            yield batch.rows(slice(start, start + rows))
        skip = max(skip - len(batch), 0)
