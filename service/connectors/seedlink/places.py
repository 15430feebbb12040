"""How far each station's records have been stored, and asking a server to go on from there."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

from seedlink_client import AsyncSeedLink, Protocol, SeedLinkError, SeedLinkPacket

from service.join.joiner import CLOCK_ERROR
from service.store.event_fields import iso_time
from service.store.store import Store

_LAST_OF_VERSION_3 = 0xFFFFFF  # after which its sequence numbers begin again


class Place(NamedTuple):
    """A station's last record, and when its next sample is due. Times are 0 where unknown."""

    number: int
    start: int = 0
    due: int = 0

    def after(self, packet: SeedLinkPacket) -> "Place":
        start, due, _ = span_of(packet)
        return Place(packet.seqnum or 0, start, max(due, self.due))


def span_of(packet: SeedLinkPacket) -> tuple[int, int, int]:
    """The times of its first sample and of the one after its last, and the period; or zeros.

    A server would hold back all that is older than a time from a wrong clock.
    """
    with suppress(SeedLinkError, ValueError, ZeroDivisionError, OverflowError):
        record = packet.record()  # type: ignore[no-untyped-call]
        period = round(1e9 / record.samprate)
        if 0 < record.starttime <= record.endtime < time.time_ns() + CLOCK_ERROR - period:
            return record.starttime, record.endtime + period, period
    return 0, 0, 0


class Places:
    """In the store's cursors, a number each. Every method blocks."""

    def __init__(self, store: Store, server: str, stream: str) -> None:
        self._store = store
        # Sequence numbers mean nothing to another server.
        kinds = "seedlink", "seedlink-start", "seedlink-due"
        self._prefixes = [f"{kind}/{server}/{stream}/" for kind in kinds]

    def read(self) -> dict[str, Place]:
        numbers, starts, dues = map(self._store.cursors_at, self._prefixes)
        return {s: Place(n, starts.get(s, 0), dues.get(s, 0)) for s, n in numbers.items()}

    def save(self, places: dict[str, Place]) -> None:
        self._store.save_cursors(
            {
                prefix + station: value
                for station, place in places.items()
                for prefix, value in zip(self._prefixes, place, strict=True)
            }
        )


class ResumingClient(AsyncSeedLink):
    """A server whose ring has passed a sequence number can still go by the time."""

    def ask_for(self, station: str, selectors: list[str], place: Place | None) -> None:
        number, start = (place.number, place.start) if place else (None, 0)
        if self.protocol is Protocol.V3 and number == _LAST_OF_VERSION_3:
            number = -1
        self.add_stream(station, selectors, number, timestamp=iso_time(start) if start else None)

    async def _send_command(self, cmd: Any) -> Any:
        # The library sends the time in version 3 only.
        if self.protocol is Protocol.V4 and cmd.role == "data":
            stream = next(each for each in self._streams if each.station_id == cmd.stream_id)
            if stream.timestamp:
                cmd = replace(cmd, text=f"{cmd.text} {stream.timestamp}")
        return await super()._send_command(cmd)
