"""One stream on a server, as its producer sees it: every sample is stored once."""

import threading
from functools import partial
from typing import Any, cast

from subspace_cusum.connection import Answer, Connection, stream_path
from subspace_cusum.errors import ClientError, RefusedError
from subspace_cusum.replies import Event, Sent
from subspace_cusum.rows import Rows

VALUES_AT_ONCE = 2**17


class Producer:
    def __init__(self, connection: Connection, name: str) -> None:
        self._connection = connection
        self._name = name
        self._path = stream_path(name)
        self._turn = threading.Lock()
        self._next_offset: int | None = None
        self._last_event = 0
        self._takes_arrays = True

    def forget_position(self) -> None:
        self._next_offset = None

    def send(self, rows: Rows, offset: int | None) -> Sent:
        """At `offset`, where what the stream holds already is skipped; or else at its end."""
        with self._turn:
            held, self._next_offset = self._next_offset, None
            sent = Sent(accepted=0, next_offset=held or 0, state="", events=[])
            if held is None or not len(rows.values) or offset not in (None, held):
                # Any producer may send an empty batch, though it may not read.
                reply = self._connection.request("POST", self._path, content=b"[]")
                sent["next_offset"], sent["state"] = reply["next_offset"], reply["state"]
            first = sent["next_offset"] if offset is None else offset
            step = max(VALUES_AT_ONCE // max(rows.values.shape[1], 1), 1)
            try:
                for start in range(max(sent["next_offset"] - first, 0), len(rows.values), step):
                    self._post(rows.part(start, start + step), first + start, sent)
            except ClientError as error:
                if sent["accepted"]:
                    error.add_note(
                        f"{sent['accepted']} samples were stored; the same call with "
                        f"offset={first} goes on after them"
                    )
                raise
            self._next_offset = sent["next_offset"]
            return sent

    def _post(self, rows: Rows, offset: int, sent: Sent) -> None:
        count = len(rows.values)
        try:
            reply, repeated = self._exchange(rows, offset)
        except RefusedError as refusal:
            if refusal.status != 413 or count == 1:
                raise
            self._post(rows.part(0, count // 2), offset, sent)
            self._post(rows.part(count // 2, count), offset + count // 2, sent)
            return
        skipped = count - reply["accepted"]
        if reply["next_offset"] != offset + count or (skipped and not repeated):
            raise ClientError(
                f"something else is writing to stream {self._name!r}, so {skipped} samples from "
                f"{offset} on were not stored; give each producer its own stream"
            )
        events = self._events_from(offset) if skipped else reply["events"]
        self._last_event = max([self._last_event, *(event["id"] for event in events)])
        sent["accepted"] += count
        sent["events"] += events
        sent["next_offset"], sent["state"] = reply["next_offset"], reply["state"]

    def _exchange(self, rows: Rows, offset: int) -> Answer:
        """Arrays cost a server far less than JSON. An older one refuses them, as do odd names."""
        post = partial(self._connection.exchange, "POST", self._path)
        if self._takes_arrays and rows.fits_arrays and not rows.is_bare:
            try:
                return post(params={"offset": offset}, content=rows.arrays())
            except RefusedError as refusal:
                if refusal.problem.get("reason") != "malformed":
                    raise
                self._takes_arrays = False
        # Any time column was taken out here, so the server must not look for another.
        query = {"offset": offset, "time_column": rows.names and "none"}
        return post(params=query, content=rows.body())

    def _events_from(self, offset: int) -> list[Event]:
        """The events of a batch whose reply was lost; none if the token may not read."""
        events: list[Event] = []
        query: dict[str, Any] = {"types": "all", "order": "newest", "limit": 1000}
        while True:
            try:
                page = self._connection.request("GET", f"{self._path}/alarms", params=query)
            except RefusedError as refusal:
                if refusal.code != "forbidden":
                    raise
                return []
            found = cast("list[Event]", page["events"])
            new = [
                each for each in found if each["index"] >= offset and each["id"] > self._last_event
            ]
            events += new
            if page["next"] is None or not new:
                return events[::-1]
            query["before"] = page["next"]
