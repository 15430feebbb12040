"""Keeps a session with an OPC UA server alive, and stores what it reports."""

import asyncio
import logging
import time
from collections.abc import Iterable, Iterator
from typing import Any

from detector_core.inputs.timestamps import NO_TIME
from service.connectors.held import HeldStream, write_all
from service.connectors.host import Host, Link
from service.connectors.opcua import history as past
from service.connectors.opcua.config import OpcUaConfig
from service.connectors.opcua.display import Displays
from service.connectors.opcua.metrics import OpcUaMetrics
from service.connectors.opcua.session import OpcUaError, Session, session_with, time_of, value_of
from service.connectors.opcua.subscription import Subscription
from service.connectors.opcua.tags import Machine, Tag, survey
from service.connectors.pacing import SparseLog, ask_store, keep_connected
from service.formats import Batch, FormatError
from service.formats.errors import listed
from service.join.hold import USUAL_RATE
from service.join.joiner import LEAST_LATENESS
from service.problems import ProblemError
from service.streams.in_process import stream_not_found
from service.streams.intake import samples_problem
from service.streams.periodic import cancel
from service.streams.record import read_record

log = logging.getLogger(__name__)

_LONGEST_GAP = 7 * 86400 * 10**9  # alarms from further back would be no news
_OVERFLOW = 0x480  # in a status: values before this one were dropped from the server's queue


def connectors(config: OpcUaConfig, host: Host) -> Iterator["OpcUaFeed"]:
    yield OpcUaFeed(config, host)


async def history(config: OpcUaConfig, host: Host, stream: str, times: range) -> Batch | None:
    """In a session of its own, so that any front end can ask. None if the stream is not its."""
    if (row := await ask_store(host.store.stream, stream)) is None:
        raise stream_not_found(stream)
    profile = read_record(row)[0]
    try:
        async with session_with(config) as session:
            if not (machine := (await survey(session, config.subscribe)).machines.get(stream)):
                return None
            kept = {name: tag for name, tag in machine.tags.items() if tag.has_history}
            names = profile.channel_names or [n for n, tag in kept.items() if not tag.is_switch]
            if lacking := [name for name in names or [stream] if name not in kept]:
                raise OpcUaError(f"it keeps no history of {listed(lacking)}")
            rate, tags = (
                profile.settings.get("sample_rate") or USUAL_RATE,
                [kept[name] for name in names],
            )
            times = range(times.start, min(times.stop, await session.now()))
            return await past.rows_of(session, tags, rate, times, host.intake.limits)
    except OpcUaError as error:
        raise ProblemError("no_history", f"{config.address}: {error}") from None
    except FormatError as error:
        raise samples_problem(error) from None


class OpcUaFeed:
    def __init__(self, config: OpcUaConfig, host: Host) -> None:
        self.link = Link(f"opcua/{config.name}", config.address)
        self._config, self._host = config, host
        self._about, self._warnings = {"address": config.address}, SparseLog(log)
        metrics = host.metrics(OpcUaMetrics)
        self._connected, self._tags = (
            g.labels(config.name) for g in (metrics.connected, metrics.tags)
        )
        self._live, self._past = (
            metrics.values.labels(config.name, v) for v in ("live", "history")
        )
        self._streams: dict[str, HeldStream] = {}
        # The server's time up to which every change is stored, and when that was.
        self._until, self._until_at = NO_TIME, 0.0
        self._without_history: list[HeldStream] = []
        # Of this session.
        self._backfills: dict[HeldStream, past.Backfill] = {}
        self._faults: dict[str, None] = {}

    async def start(self) -> None:
        self._task = asyncio.create_task(keep_connected(self._session, self.link))

    async def stop(self) -> None:
        await cancel([self._task], again_after=3)

    async def _session(self) -> None:
        try:
            async with session_with(self._config) as session:
                await self._follow(session)
        except OpcUaError as error:
            self.link.note_error(str(error))
            self._warnings.warn("no OPC UA session", cause=str(error), **self._about)
        finally:
            self.link.connected = False
            self._connected.set(0)
        # Where no history can fill the gap, there is no reason to wait before showing it.
        for stream in self._without_history:
            stream.lose(self._until)
        passed = round((time.monotonic() - self._until_at) * 1e9)
        await self._write((s for s in self._without_history if s.is_due(0)), self._until + passed)

    async def _follow(self, session: Session) -> None:
        displays = Displays(session, self._config.write, self._host.store, self._report)
        found = await survey(session, self._config.subscribe, set(displays.nodes))
        self._without_history, self._backfills, self._faults = [], {}, {}
        machines = await self._adopt(found.machines, found.faults)
        await displays.open()
        resumed = await session.now()
        for stream, machine in machines.items():
            await self._resume(session, stream, machine, resumed)
        items = [(stream, tag) for stream, m in machines.items() for tag in m.tags.values()]
        subscription = Subscription(session, self._config.timeout)
        refused = await subscription.open([(tag.node, stream.period) for stream, tag in items])
        self._report(*found.faults, *refused.values())
        self._tags.set(len(items) - len(refused))
        began = 0
        async for notifications, now, is_complete in subscription.messages():
            if not began:
                # The subscription tells of all changes from here on, and history of those before.
                began = now
                for stream in list(self._backfills):
                    await self._fill(stream, began)
                for stream, tag in map(items.__getitem__, refused):
                    stream.lose(began, tag.channel)
                self._note_connected(machines)
            self._take(notifications, items, range(resumed, began), now)
            due = (s for s in machines if s.has_news or s.is_due(min(s.period, 1) / 2))
            await self._write(due, now if is_complete else NO_TIME)
            if is_complete:
                self._until, self._until_at = now, time.monotonic()
            if notifications:
                self.link.note_reading()
            await displays.refresh()

    def _note_connected(self, machines: dict[HeldStream, Machine]) -> None:
        self._without_history = [
            stream
            for stream, machine in machines.items()
            if not any(tag.has_history for tag in machine.tags.values())
        ]
        self._connected.set(1)
        self.link.connected = True
        log.info("connected to OPC UA", extra=self._about | {"streams": len(machines)})

    async def _adopt(
        self, found: dict[str, Machine], faults: list[str]
    ) -> dict[HeldStream, Machine]:
        """Those that can have a stream."""
        adopted = {}
        for name, machine in found.items():
            try:
                stream = self._streams.get(name) or HeldStream(self._host, name, machine.settings)
                switches = {channel for channel, tag in machine.tags.items() if tag.is_switch}
                stream.declare(
                    {channel: tag.unit for channel, tag in machine.tags.items()}, switches
                )
                await stream.look()
                self._streams[name], adopted[stream] = stream, machine
            except ProblemError as problem:
                faults.append(f"{name}: {problem}")
        return adopted

    async def _resume(
        self, session: Session, stream: HeldStream, machine: Machine, now: int
    ) -> None:
        """Fill the gap since the stream's last row, as far as there is history."""
        last = stream.row and read_record(stream.row)[1].last_time
        tags = [tag for tag in machine.tags.values() if tag.has_history]
        since = max(last or NO_TIME, self._until)
        if not tags or not last or not now - _LONGEST_GAP < since < now + LEAST_LATENESS:
            stream.lose()
            return
        if others := [name for name, tag in machine.tags.items() if not tag.has_history]:
            stream.lose(NO_TIME, *others)
        self._backfills[stream] = past.Backfill(session, tags, stream.period, since)
        await self._fill(stream, now)

    async def _fill(self, stream: HeldStream, stop: int) -> None:
        try:
            async for entries, until in self._backfills[stream].through(stop):
                for at, channel, value in entries:
                    stream.recall(channel, at, value)
                self._past.inc(len(entries))
                await self._write([stream], until)
        except past.UnreadableError as error:
            del self._backfills[stream]
            self._report(str(error))
            stream.lose()

    def _take(
        self, notifications: list[Any], items: list[tuple[HeldStream, Tag]], seam: range, now: int
    ) -> None:
        for each in notifications:
            (stream, tag), data = items[each.ClientHandle], each.Value
            if data.StatusCode is not None and data.StatusCode.value & _OVERFLOW == _OVERFLOW:
                stream.lose(self._until, tag.channel)
                self._report(f"the server's queue overflowed, and values of {stream.name} are lost")
            at, value = time_of(data) or now, value_of(data)
            if at in seam and tag.has_history and stream in self._backfills:
                stream.recall(tag.channel, at, value)  # the history may not have had it yet
            # A first value has the time of the last change, however long ago that was.
            stream.report(tag.channel, max(at, seam.stop), value, now)
        self._live.inc(len(notifications))

    async def _write(self, streams: Iterable[HeldStream], until: int) -> None:
        for name, problem in (await write_all(streams, until)).items():
            self._report(f"{name}: {problem}")

    def _report(self, *faults: str) -> None:
        """What goes wrong for some tags, while the rest go on. Each is told once in a session."""
        if news := [each for each in faults if each not in self._faults]:
            self._faults |= dict.fromkeys(news)
            self.link.note_error("; ".join(reversed(self._faults)))
            log.warning("OPC UA fault", extra={"cause": "; ".join(news)[:10_000]} | self._about)
