"""Feeding a recording to a stream: where to start, how fast, and how to carry on."""

import time
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from detector_core.inputs.words import code_of, is_code
from detector_core.settings import Settings
from service.cli.failure import CommandError, explain
from service.cli.output.event_lines import print_event
from service.cli.output.progress import progress_bar
from service.cli.output.terminal import note
from service.cli.recording import Recording, count_active
from service.cli.remote_training import train_on_files
from service.formats.batch import Batch
from service.formats.body import parse_time
from subspace_cusum import Client, ClientError, RefusedError
from subspace_cusum.producer import VALUES_AT_ONCE

_SECONDS_AT_ONCE = 0.1
# The server reports times to the microsecond.
_TIME_RESOLUTION = np.timedelta64(1, "us")


class Upload:
    def __init__(self, client: Client, name: str, as_json: bool, speed: float | None) -> None:
        self._client, self._name = client, name
        self.detail: dict[str, Any] = {}  # the stream's description, if the token may read
        self._trained_on: int | None = None
        self._as_json = as_json
        self._speed = speed
        self._sent = 0
        self._is_learning = False

    def send(
        self, recording: Recording, given: dict[str, Any], offset: int | None, append: bool
    ) -> None:
        """`offset` is the stream position of the recording's first sample, if the user knows it."""
        if self._speed and not recording.sample_rate:
            raise CommandError("sending in real time needs --sample-rate, or a file with times")
        held = self._position()
        if offset is not None and offset > held:
            raise CommandError(f"--offset {offset} would leave a hole: the stream holds {held}")
        self.prepare(recording.settings_with_units, given)
        if offset is None:
            live = append or held in (0, self._trained_on) or not recording.files.are_regular
            offset = held if live else self._infer_offset(recording, held)
        if held > offset:
            note(f"the stream holds {held - offset:,} of these samples already; skipping them")
        try:
            end = self._feed_through_losses(recording, given, offset, held)
        except (ClientError, CommandError, ValueError, OSError) as error:
            if not self._sent:
                raise
            raise CommandError(
                f"{explain(error)} ({self._sent:,} samples were stored; "
                f"the same input with --offset {offset} carries on after them)"
            ) from error
        note(f"sent {self._sent:,} samples to {self._name!r}, which now holds {end:,}")
        self._note_any_warmup()

    def train(self, training: Recording, given: dict[str, Any]) -> None:
        """A new stream begins with these samples, as its warm-up. A second run carries on."""
        if "noise_power" in given:
            raise CommandError("--train learns a baseline, which --noise-power turns off; drop one")
        if not training.files.are_regular:
            raise CommandError("--train needs a file, since its samples are counted first")
        rows = self._trained_on = sum(map(len, training))
        active = count_active(training, training.settings) if "active_when" in given else rows
        if active < (warmup := given.get("warmup", max(active, 20))):
            raise CommandError(f"--train has {active} samples; the warm-up needs {warmup}")
        held, wanted = self._position(), {"warmup": warmup}
        try:
            self.prepare(training.settings_with_units | wanted, given | wanted)
        except CommandError:
            self.prepare(training.settings_with_units, given)
            reply, self._trained_on = train_on_files(self._client, self.detail, training), None
            for event in reply["events"]:
                print_event(event, self._as_json)
            note(f"trained {self._name!r} on {reply['events'][-1]['samples']:,} samples")
            return
        if held >= rows:
            note(f"note: stream {self._name!r} has had its training samples already")
            return
        if until := self.detail.get("silenced_until"):
            raise CommandError(
                f"stream {self._name!r} is silenced until {until}, and learns nothing meanwhile; "
                "end the silence, and run this again"
            )
        speed, self._speed = self._speed, None
        self._feed(training, 0, held)
        self._speed, self._sent = speed, 0
        note(f"trained {self._name!r} on {rows:,} samples")
        self._note_any_warmup()

    def worded(self) -> tuple[str, ...]:
        """The channels that may hold words, if the stream exists and the token may read."""
        with suppress(RefusedError):
            held = self._client.describe(self._name)["settings"]
            return Settings(context=held["context"], active_when=held.get("active_when")).unwatched
        return ()

    def _note_any_warmup(self) -> None:
        if self._is_learning:
            note("note: the stream has not finished its warm-up, so it cannot raise an alarm yet")

    def _position(self) -> int:
        return self._client.send(self._name, [])["next_offset"]

    def prepare(self, settings: dict[str, Any], given: dict[str, Any]) -> bool:
        """Create the stream, which gives True, or see that it has the settings given."""
        try:
            self.detail = self._client.describe(self._name)
        except RefusedError as refusal:
            if refusal.status == 403 and refusal.code == "forbidden":
                _go_on_unseen(given)
                return False
            if refusal.code != "stream_not_found":
                raise
            wanted = Settings(**settings).model_dump(mode="json", exclude_unset=True)
            self.detail = self._client.create(self._name, **wanted)
            note(f"created stream {self._name!r}")
            return True
        held = self.detail["settings"]
        for name, value in given.items():
            counts = name == "channels" and value == self.detail["channel_count"]
            has = held.get(name, Settings.model_fields[name].default)
            if name in ("per_channel", "labels"):  # files and the server's patterns add entries
                counts = _includes(has or {}, value)
            if has != value and not counts:
                raise CommandError(
                    f"stream {self._name!r} exists with {name} {has}, not {value}; "
                    "drop the flag, retune the stream, or use another --stream"
                )
        return False

    def _infer_offset(self, recording: Recording, held: int) -> int:
        """Resume or append where the times prove which is meant. A guess could lose samples."""
        last_text, times = self.detail.get("last_time"), recording.first.times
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
            f"stream {self._name!r} holds {held:,} samples already; say --offset "
            f"{self._trained_on or 0} if they are the start of this input, or --append to add it "
            "after them"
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
            self.prepare(recording.settings_with_units, given)

    def _feed(self, recording: Recording, offset: int, held: int) -> int:
        """Send all that lies beyond `held`, and give the stream's position after it."""
        pace = self._speed * recording.sample_rate if self._speed and recording.sample_rate else 0
        rows = max(VALUES_AT_ONCE // recording.width, 1)
        rows = min(rows, max(round(pace * _SECONDS_AT_ONCE), 1)) if pace else rows
        began, position = None, held
        with progress_bar("Sending") as advance:
            for batch in _pieces(recording, held - offset, rows):
                began = began or time.monotonic()
                if pace:
                    due = began + (position - held + len(batch) - 1) / pace
                    time.sleep(max(due - time.monotonic(), 0))
                sent = self._client.send(
                    self._name,
                    _with_words(batch),
                    batch.times,
                    channels=batch.names,
                    offset=position,
                )
                for event in sent["events"]:
                    print_event(event, self._as_json)
                self._is_learning = sent["state"] == "learning"
                position += len(batch)
                self._sent += len(batch)
                advance(position - offset, None if pace else recording.files.fraction_read)
        return position


def _includes(held: Any, given: Any) -> bool:
    if not (isinstance(held, dict) and isinstance(given, dict)):
        return bool(held == given)
    return all(name in held and _includes(held[name], value) for name, value in given.items())


def _with_words(batch: Batch) -> Any:
    """Its values, with each word in place of its code, so that the server can show it."""
    cells = batch.values.astype(object) if batch.vocabulary else batch.values
    for word in batch.vocabulary:
        if is_code(code := code_of(word)):
            cells[batch.values == code] = word
    return cells


def _go_on_unseen(given: dict[str, Any]) -> None:
    if given.keys() - {"sample_rate"}:
        raise CommandError(
            "this token can only send samples, not set or check settings; "
            "drop the settings, or use an admin token"
        )
    note("note: this token can only send samples, so the stream keeps its own settings")


def _pieces(recording: Recording, skip: int, rows: int) -> Iterator[Batch]:
    for batch in recording:
        for start in range(skip, len(batch), rows):
            yield batch.rows(slice(start, start + rows))
        skip = max(skip - len(batch), 0)
