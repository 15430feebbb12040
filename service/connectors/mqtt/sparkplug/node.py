"""What is known of one edge node and its devices, and what each of its messages changes."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

from detector_core.inputs.timestamps import NO_TIME
from service.connectors.held import HeldStream
from service.connectors.mqtt.ingest import Arrival, Verdict
from service.connectors.mqtt.sparkplug import payload as spb
from service.join.joiner import CLOCK_ERROR
from service.problems import ProblemError

_SEQUENCE_NUMBERS = 256
# Rows wait while a node sends what it stored: up to this pause, and for so long after a birth.
_HISTORY_PAUSE_SECONDS, _HISTORY_SECONDS = 5.0, 600.0


class Place(NamedTuple):
    """How far a node's messages have come."""

    birth: int | None = None  # its bdSeq
    seq: int | None = None  # None while the node is not known to be alive
    heard: int = NO_TIME  # the time of its last message, by its own clock


class Device:
    """Or the node itself, for its own metrics. It has a stream if it has numbers."""

    def __init__(self, stream: HeldStream | None, tags: list[spb.Tag]) -> None:
        self.stream, self.tags = stream, tags
        self._names = {tag.alias: tag.name for tag in tags if tag.alias is not None}
        self._known = {tag.name: (tag.channel, tag.datatype) for tag in tags}
        kept = {tag.channel: tag for tag in tags if tag.channel}
        switches = {channel for channel, tag in kept.items() if tag.datatype in spb.SWITCHES}
        if stream is not None:
            stream.declare({channel: tag.unit for channel, tag in kept.items()}, switches)

    def lose(self, since: int) -> None:
        if self.stream is not None:
            self.stream.lose(since)

    def take(self, payload: Any, now: int, *, is_birth: bool) -> list[str]:
        """Gives the metrics that its birth did not have."""
        unknown = []
        for each in payload.metrics:
            own = spb.text(each.name) or (each.HasField("alias") and self._names.get(each.alias))
            for name, metric in spb.flattened(own or f"alias {each.alias}", each):
                if name not in self._known:
                    unknown.append(name)
                    continue
                channel, datatype = self._known[name]
                if channel is None or self.stream is None:
                    continue
                at, value = spb.time_of(metric, now), spb.value_of(metric, datatype)
                if metric.is_historical and not is_birth:
                    self.stream.recall(channel, min(at, now), value)
                else:  # in a birth, a metric's time may be that of a change long ago
                    self.stream.report(channel, now if is_birth else at, value, now)
        return unknown


class Node:
    """`stream_of` gives a device's stream, or the node's for the name ""."""

    def __init__(self, stream_of: Callable[[str], HeldStream]) -> None:
        self.place = Place()
        self.devices: dict[str, Device] = {}
        # Why a rebirth is wanted, if one is.
        self.trouble: str | None = None
        # From a break in the connection until a message shows whether any were missed.
        self.is_in_doubt = False
        self._stream_of = stream_of
        self._streams: dict[str, HeldStream] = {}
        self._heard_at = self._born_at = time.monotonic()
        self._recalling_until = 0.0

    @property
    def streams(self) -> list[HeldStream]:
        """Those of dead devices too."""
        return list(self._streams.values())

    @property
    def told_until(self) -> int:
        """The time on its clock up to which all its changes are known, or NO_TIME."""
        now, heard = time.monotonic(), self.place.heard
        if self.is_in_doubt or heard == NO_TIME or now < self._recalling_until:
            return NO_TIME
        return heard + round((now - self._heard_at) * 1e9)

    def bear(self, name: str, tags: list[spb.Tag]) -> None:
        if name not in self._streams and any(t.channel and t.datatype in spb.NUMBERS for t in tags):
            self._streams[name] = self._stream_of(name)
        self.devices[name] = Device(self._streams.get(name), tags)

    def take(self, arrival: Arrival) -> Verdict:
        """Raises ProblemError for a message that cannot be used."""
        _, _, kind, _, *rest = arrival.message.topic.split("/")
        name, payload, before = "".join(rest), spb.decode(arrival.message.payload), self.place
        if (now := spb.time_of(payload, arrival.clock)) > arrival.clock + CLOCK_ERROR:
            now = arrival.clock
        if kind == "NDEATH":
            return self._die(spb.birth_number(payload), now if payload.timestamp else NO_TIME)
        follows = before.seq is not None and payload.seq == (before.seq + 1) % _SEQUENCE_NUMBERS
        # Numbers wrap, so among many redelivered messages an old one may seem to follow.
        is_next = follows and (now >= before.heard or _is_history(kind, payload))
        if arrival.message.is_redelivery and not is_next and now <= before.heard:
            return "repeated"
        birth, sure_until = before.birth, NO_TIME if self.is_in_doubt else before.heard
        if kind == "NBIRTH":
            birth = spb.birth_number(payload)
            is_unbroken = birth == before.birth and not self.is_in_doubt
            self._lose(now - 1 if is_unbroken else sure_until)
            self.devices, self.trouble = {}, None
        elif before.seq is None:
            self.trouble = "its birth has not been heard"
        elif not follows and payload.HasField("seq"):
            self.trouble = f"message {payload.seq} came after message {before.seq}"
            self._lose(sure_until)
        self._advance(kind, payload, birth, now)
        return self._apply(kind, name, payload, now)

    def _advance(self, kind: str, payload: Any, birth: int | None, now: int) -> None:
        moment, heard = time.monotonic(), self.place.heard
        if kind.endswith("BIRTH"):
            self._born_at = moment
        is_history = _is_history(kind, payload)
        if is_history and moment < self._born_at + _HISTORY_SECONDS:
            self._recalling_until = moment + _HISTORY_PAUSE_SECONDS
        if not is_history or now > heard:  # a stored message may keep its old time
            heard, self._heard_at = now, moment
        self.place, self.is_in_doubt = Place(birth, payload.seq, heard), False

    def _apply(self, kind: str, name: str, payload: Any, now: int) -> Verdict:
        if kind == "DDEATH":
            if dead := self.devices.pop(name, None):
                dead.lose(now)
            return "stored" if dead else "ignored"
        if is_birth := kind.endswith("BIRTH"):
            self.bear(name, spb.tags_of(payload))
        if (device := self.devices.get(name)) is None:
            self.trouble = f"the birth of {name or 'the node'} has not been heard"
            raise ProblemError("invalid_samples", self.trouble)
        if unknown := device.take(payload, now, is_birth=is_birth):
            self.trouble = f"the birth of {name or 'the node'} did not have {unknown[0]:.100}"
        return "stored"

    def _die(self, birth: int | None, at: int) -> Verdict:
        """A will was written on connecting, so nothing is known after the last message."""
        is_of_another = None not in (birth, self.place.birth) and birth != self.place.birth
        if self.place.seq is None or is_of_another:
            return "ignored"
        self._lose(max(at, self.place.heard))
        self.place, self.devices = self.place._replace(seq=None), {}
        self.trouble, self.is_in_doubt = None, False
        return "stored"

    def _lose(self, since: int) -> None:
        for device in self.devices.values():
            device.lose(since)


def _is_history(kind: str, payload: Any) -> bool:
    return kind.endswith("DATA") and any(each.is_historical for each in payload.metrics)
