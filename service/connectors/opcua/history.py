"""Reading the history that a server keeps of its tags."""

import math
from collections.abc import AsyncIterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from asyncua import ua

from service.connectors.held import Value, as_number
from service.connectors.opcua.session import OpcUaError, Session, as_datetime, time_of, value_of
from service.connectors.opcua.tags import Tag
from service.formats import Batch
from service.formats.batch import join_batches
from service.formats.options import DecodeLimits
from service.join.hold import Hold
from service.join.lane import Reading

_FIRST_WINDOW = 600 * 10**9
_ENTRIES_AT_ONCE = 20_000
_TAGS_AT_ONCE = 10  # each may take one of the server's few continuation points
_ROWS_AT_ONCE = 10_000
# Empirical. Changes that come at random leave a silence of three times the usual once in a million.
_ROWS_COMPARED, _TIMES_USUAL = 500, 3
_NO_VALUE_THERE = (ua.StatusCodes.BadBoundNotFound, ua.StatusCodes.BadNoData)


class UnreadableError(OpcUaError):
    """A tag's history, in a session that goes on."""


class Entry(NamedTuple):
    time: int
    channel: str
    value: Value


async def values_at(session: Session, tags: Sequence[Tag], moment: int) -> list[Entry]:
    """What each tag held then. It is missing if its history does not reach back so far."""
    entries = []
    for tag in tags:  # node-opcua reads backwards only for a request's first node
        (found,) = await _read(session, [tag], moment, 10**9, only_first=True)
        entries.append(Entry(moment, tag.channel, value_of(found[0]) if found else math.nan))
    return entries


async def changes(
    session: Session, tags: Sequence[Tag], start: int, stop: int
) -> AsyncIterator[tuple[list[Entry], int]]:
    """Those after `start`, in order and a window at a time, each with the window's end."""
    window = _FIRST_WINDOW
    while start < stop:
        end = min(start + window, stop)
        entries = [
            Entry(time, tag.channel, value_of(data))
            # A server leaves out what lies at the very end.
            for tag, found in zip(tags, await _read(session, tags, start, end + 1000), strict=True)
            for data in found
            if start < (time := time_of(data) or 0) <= end
        ]
        yield sorted(entries, key=lambda each: each.time), end
        start = end
        window = max(round(window * min(_ENTRIES_AT_ONCE / (len(entries) + 1), 4)), 10**9)


class Backfill:
    """A stream's history from the start of a gap, with the server's own outages as missing values.

    History does not say when a server was down or frozen. A silence of all the tags is taken for
    that if it is far longer than those before the gap.
    """

    def __init__(self, session: Session, tags: Sequence[Tag], period: float, start: int) -> None:
        self._session, self._tags, self._period = session, tags, round(period * 1e9)
        self._reached = self._last_entry = start
        self._held: dict[str, Value] = {}
        self._longest_silence, self._is_down = 0, False

    async def _begin(self) -> list[Entry]:
        session, tags, start, period = self._session, self._tags, self._reached, self._period
        times = {start, first := start - _ROWS_COMPARED * period}
        async for entries, _ in changes(session, tags, first, start):
            times.update(each.time - (each.time - first) % period for each in entries)
        usual = int(np.quantile(np.diff(sorted(times)), 0.99, method="lower"))
        self._longest_silence = _TIMES_USUAL * usual
        entries = await values_at(session, tags, start + 1000)
        self._held = {each.channel: each.value for each in entries}
        return entries

    async def through(self, stop: int) -> AsyncIterator[tuple[list[Entry], int]]:
        """The changes, each time with the moment up to which they are complete."""
        if not self._held:
            yield await self._begin(), self._reached
        async for entries, end in changes(self._session, self._tags, self._reached, stop):
            told = []
            for each in entries:
                told += self._outage_before(each.time)
                self._held[each.channel], self._last_entry = each.value, each.time
                restated = self._held.items() if self._is_down else [each[1:]]
                told += [Entry(each.time, channel, value) for channel, value in restated]
                self._is_down = False
            self._reached = end
            yield told + self._outage_before(end), self._last_entry

    def _outage_before(self, moment: int) -> list[Entry]:
        if self._is_down or moment - self._last_entry <= self._longest_silence:
            return []
        self._is_down = True
        return [Entry(self._last_entry + 2000, channel, math.nan) for channel in self._held]


async def rows_of(
    session: Session, tags: Sequence[Tag], rate: float, times: range, limits: DecodeLimits
) -> Batch:
    """As the live stream would have had them."""
    hold, parts, count = Hold([tag.channel for tag in tags], rate, 0), list[Batch](), 0
    words = set[str]()

    def take(entries: list[Entry], until: int) -> None:
        nonlocal count
        words.update(each.value for each in entries if isinstance(each.value, str))
        hold.add(
            [Reading(time, name, as_number(value), 0) for time, name, value in entries], 0, until
        )
        while len(rows := hold.close(_ROWS_AT_ONCE)):
            limits.check_shape(count := count + len(rows), len(tags))
            parts.append(Batch.of(rows))

    take(await values_at(session, tags, times.start), times.start)
    async for entries, end in changes(session, tags, times.start, times.stop - 1):
        take(entries, end)
    if not parts:
        raise OpcUaError("the server's history has nothing from that period")
    batch = join_batches(parts)
    batch.sample_rate, batch.vocabulary = rate, frozenset(words)
    return batch


async def _read(
    session: Session, tags: Sequence[Tag], start: int, end: int, *, only_first: bool = False
) -> list[list[Any]]:
    """Each tag's values. They come newest first if the `end` is before the `start`."""
    details = ua.ReadRawModifiedDetails(
        False, as_datetime(start), as_datetime(end), ua.UInt32(only_first), False
    )
    found: list[list[Any]] = [[] for _ in tags]

    async def ask(points: dict[int, Any], *, release: bool = False) -> list[Any]:
        asked: Any = ua.HistoryReadParameters(details, ua.TimestampsToReturn.Source, release)
        asked.NodesToRead = [
            ua.HistoryReadValueId(NodeId=tags[place].node, ContinuationPoint=point)
            for place, point in points.items()
        ]
        return list(await session.services.history_read(asked))

    for first in range(0, len(tags), _TAGS_AT_ONCE):
        points = dict.fromkeys(range(len(tags))[first : first + _TAGS_AT_ONCE])
        while points:
            results = dict(zip(points, await ask(points), strict=True))
            for place, result in results.items():
                if result.StatusCode.is_bad() and result.StatusCode.value not in _NO_VALUE_THERE:
                    cause = (
                        f"{tags[place].node.to_string()} cannot be read: {result.StatusCode.name}"
                    )
                    raise UnreadableError(f"the history of {cause}")
                found[place] += getattr(result.HistoryData, "DataValues", None) or ()
            points = {p: r.ContinuationPoint for p, r in results.items() if r.ContinuationPoint}
            if points and only_first:
                await ask(points, release=True)
                break
    return found
