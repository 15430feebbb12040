"""Keeps a SeedLink connection alive, and stores its records before it notes how far it has come."""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing
from fnmatch import fnmatchcase
from functools import partial
from urllib.parse import urlsplit

from seedlink_client import Protocol, SeedLinkError, SeedLinkPacket

from service.connectors.host import Host, Link
from service.connectors.pacing import SparseLog, ask_store, keep_connected
from service.connectors.patience import patiently
from service.connectors.seedlink.config import SeedLinkConfig
from service.connectors.seedlink.metrics import SeedLinkMetrics
from service.connectors.seedlink.places import Place, Places, ResumingClient, span_of
from service.formats.errors import listed
from service.problems import ProblemError
from service.store.event_fields import iso_time
from service.streams.periodic import cancel

log = logging.getLogger(__name__)

_PORTS = {"seedlink": 18000, "seedlinks": 18500}
_RECORDS_AT_ONCE = 64
_CONNECT_SECONDS = 30.0
_KEEPALIVE_SECONDS = 60.0


def connectors(config: SeedLinkConfig, host: Host) -> Iterator["SeedLinkFeed"]:
    yield SeedLinkFeed(config, host)


class SeedLinkFeed:
    def __init__(self, config: SeedLinkConfig, host: Host) -> None:
        store, metrics = host.store, host.metrics(SeedLinkMetrics)
        self._config, self._intake, self._store = config, host.intake, store
        self._url = urlsplit(config.url.get_secret_value())
        self.link = Link(f"seedlink/{config.stream}", self._url.geturl())
        self._places = Places(store, self._url.netloc, config.stream)
        self._reached: dict[str, Place] = {}
        # When each station's next sample is due, until its first record on this connection.
        self._awaited: dict[str, int] = {}
        self._about = {"address": self._url.netloc, "stream": config.stream}
        self._connected = metrics.connected
        self._counts = metrics.records
        self._warnings = SparseLog(log)
        self._packets: asyncio.Queue[SeedLinkPacket] = asyncio.Queue(4 * _RECORDS_AT_ONCE)

    async def start(self) -> None:
        self._tasks = [asyncio.create_task(self._receive()), asyncio.create_task(self._write())]

    async def stop(self) -> None:
        """What is in hand comes again, from the last sequence numbers that were stored."""
        await cancel(self._tasks)

    async def _receive(self) -> None:
        await keep_connected(self._session, self.link)

    async def _session(self) -> None:
        await self._packets.join()
        try:
            await self._listen()
            raise SeedLinkError("the server ended the connection")
        except (SeedLinkError, OSError) as error:
            self._warnings.warn("no connection to SeedLink", cause=str(error), **self._about)
            self.link.note_error(str(error))
        finally:
            self.link.connected = False

    async def _listen(self) -> None:
        config, url = self._config, self._url
        assert url.hostname is not None
        client = ResumingClient(
            url.hostname,
            url.port or _PORTS[url.scheme],
            timeout=_CONNECT_SECONDS,
            tls=url.scheme == "seedlinks",
            protocol={"3": Protocol.V3, "4": Protocol.V4, None: None}[config.protocol],
            keepalive=_KEEPALIVE_SECONDS,
            idle_timeout=config.timeout,
            clientname="subspace-cusum",
        )
        reached = self._reached = await ask_store(self._places.read)
        self._awaited = {station: place.due for station, place in reached.items() if place.due}
        async with client:
            for station, selectors in self._stations(list(reached)).items():
                client.ask_for(station, selectors, reached.get(station))
            await client.negotiate()
            log.info("connected to SeedLink", extra=self._about)
            self.link.connected = True
            with self._connected.track_inprogress():
                async with aclosing(client.collect(reconnect=False)) as packets:
                    while (packet := await self._next_of(packets)) is not None:
                        await self._packets.put(packet)

    async def _next_of(self, packets: AsyncIterator[SeedLinkPacket]) -> SeedLinkPacket | None:
        """The library has no timeout within a record, and may swallow a cancellation."""
        arrival = asyncio.create_task(_first_of(packets))
        try:
            if not (await asyncio.wait([arrival], timeout=self._config.timeout))[0]:
                raise SeedLinkError(f"no record within {self._config.timeout:g} s")
            return arrival.result()
        finally:
            await cancel([arrival], again_after=0.05)

    def _stations(self, heard: list[str]) -> dict[str, list[str]]:
        """Each station has numbers of its own, so those that a wildcard has found go by name."""
        wanted = self._config.selectors
        found = {
            station: selectors
            for pattern, selectors in reversed(wanted.items())
            for station in heard
            if fnmatchcase(station, pattern)
        }
        return found | wanted

    async def _write(self) -> None:
        while True:
            packets = [await self._packets.get()]
            while len(packets) < _RECORDS_AT_ONCE and not self._packets.empty():
                packets.append(self._packets.get_nowait())
            await self._store_records([each for each in packets if each.payload_format in "23"])
            await self._warn_of_gaps(packets)
            for each in packets:
                if each.seqnum is not None and each.seqnum < 2**63:
                    before = self._reached.get(each.station_id, Place(0))
                    self._reached[each.station_id] = before.after(each)
            heard = self._reached.keys() & {each.station_id for each in packets}
            await ask_store(self._places.save, {name: self._reached[name] for name in heard})
            for _ in packets:
                self._packets.task_done()

    async def _warn_of_gaps(self, packets: list[SeedLinkPacket]) -> None:
        gaps = {}
        for each in packets if self._awaited else ():
            start, _, period = span_of(each)
            if start and 0 < (due := self._awaited.pop(each.station_id, 0)) < start - period:
                gaps[each.station_id] = due, start
        if gaps:
            dues, starts = zip(*gaps.values(), strict=True)
            message = (
                f"the SeedLink server has no records of {listed(sorted(gaps))} from "
                f"{iso_time(min(dues))} to {iso_time(max(starts))}, while the feed was away"
            )
            self._warnings.warn("records are missing", cause=message, **self._about)
            await ask_store(self._store.warn, self._config.stream, "feed_gap", message)

    async def _store_records(self, packets: list[SeedLinkPacket]) -> None:
        if not packets:
            return
        try:
            join = partial(self._join, packets)
            await patiently(join, self._config.stream, self._warnings)
        except ProblemError as problem:
            if len(packets) == 1:
                self._note_refused(1, str(problem), problem.code)
                return
            # Only the records at fault are refused.
            await self._store_records(packets[: len(packets) // 2])
            await self._store_records(packets[len(packets) // 2 :])

    async def _join(self, packets: list[SeedLinkPacket]) -> None:
        records = b"".join(each.payload for each in packets)
        config, intake, received = self._config, self._intake, time.perf_counter()
        readings = await intake.decode_readings(
            records, None, config.read, time.time_ns(), from_feed=True
        )
        readings.settings = config.stream_settings
        await intake.join(config.stream, readings, received)
        self.link.note_reading()
        self._counts["stored"].inc(len(packets) - readings.damaged_records)
        if readings.damaged_records:
            self._note_refused(readings.damaged_records, "; ".join(readings.notes))

    def _note_refused(self, records: int, cause: str, code: str = "") -> None:
        self._counts["refused"].inc(records)
        self.link.note_error(f"record refused: {cause}")
        self._warnings.warn("record refused", code=code, cause=cause, **self._about)


async def _first_of(packets: AsyncIterator[SeedLinkPacket]) -> SeedLinkPacket | None:
    return await anext(packets, None)
