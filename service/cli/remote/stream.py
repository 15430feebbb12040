"""One stream on a server, as a producer sees it."""

import io
from typing import Any

import numpy as np
import orjson

from detector_core.settings import Settings
from service.cli.failure import CommandError
from service.cli.output.event_lines import Event
from service.cli.output.terminal import note
from service.cli.remote.client import Client, RefusedError, stream_path
from service.formats.batch import Batch


class RemoteStream:
    def __init__(self, client: Client, name: str) -> None:
        self.name = name
        self._client = client
        self._path = stream_path(name)
        self._last_event = 0
        # What GET gave, if the token may read.
        self.detail: dict[str, Any] = {}

    def position(self) -> int:
        """How many samples it holds. Asked with an empty batch, which any producer may send."""
        return int(self._client.request("POST", self._path, content=b"[]")["next_offset"])

    def prepare(self, settings: dict[str, Any], given: dict[str, Any]) -> None:
        """Create the stream, or make sure that it has the settings that the user gave."""
        try:
            self.detail = self._client.request("GET", self._path)
        except RefusedError as refusal:
            if refusal.status == 403 and refusal.code == "forbidden":
                self._go_on_unseen(given)
                return
            if refusal.code != "stream_not_found":
                raise
            wanted = Settings(**settings).model_dump(mode="json", exclude_defaults=True)
            self.detail = self._client.request("PUT", self._path, json=wanted)
            return
        held = self.detail["settings"]
        for name, value in given.items():
            counts = name == "channels" and value == self.detail["channel_count"]
            has = held.get(name, Settings.model_fields[name].default)
            if has != value and not counts:
                raise CommandError(
                    f"stream {self.name!r} exists with {name} {has}, not {value}; "
                    "drop the flag, retune the stream, or use another --stream"
                )

    def _go_on_unseen(self, given: dict[str, Any]) -> None:
        if given.keys() - {"sample_rate"}:
            raise CommandError(
                "this token can only send samples, not set or check settings; "
                "drop the settings, or use an admin token"
            )
        note("note: this token can only send samples, so the stream keeps its own settings")

    def post(self, batch: Batch, offset: int) -> list[Event]:
        """Store a batch at an offset, and give the events that it raised."""
        # Any time column was taken out here, so the server must not look for another.
        query = {"offset": offset} | ({"time_column": "none"} if batch.names else {})
        try:
            reply = self._client.request("POST", self._path, params=query, content=_body(batch))
        except RefusedError as refusal:
            if refusal.status != 413 or len(batch) == 1:
                raise
            half = len(batch) // 2
            events = self.post(batch.rows(slice(half)), offset)
            return events + self.post(batch.rows(slice(half, None)), offset + half)
        events = reply["events"]
        skipped = len(batch) - reply["accepted"]
        if reply["next_offset"] != offset + len(batch) or (skipped and not self._client.repeated):
            raise CommandError(
                f"something else is writing to stream {self.name!r}, so {skipped} samples from "
                f"{offset} on were not stored; give each producer its own stream"
            )
        if skipped and self.detail:
            events = self._events_from(offset)
        self._last_event = max([self._last_event, *(event["id"] for event in events)])
        return list(events)

    def _events_from(self, offset: int) -> list[Event]:
        """The events of a batch whose reply was lost."""
        events: list[Event] = []
        query: dict[str, Any] = {"types": "all", "order": "newest", "limit": 1000}
        while True:
            page = self._client.request("GET", f"{self._path}/alarms", params=query)
            new = [
                event
                for event in page["events"]
                if event["index"] >= offset and event["id"] > self._last_event
            ]
            events += new
            if page["next"] is None or not new:
                return events[::-1]
            query["before"] = page["next"]


def _body(batch: Batch) -> bytes:
    values = np.ascontiguousarray(batch.values)
    if batch.names is None and batch.times is None:
        file = io.BytesIO()
        np.save(file, values)
        return file.getvalue()
    times = None if batch.times is None else np.datetime_as_string(batch.times, timezone="UTC")
    envelope = {
        "channels": batch.names,
        "times": None if times is None else times.tolist(),
        "samples": values,
    }
    return orjson.dumps(envelope, option=orjson.OPT_SERIALIZE_NUMPY)
