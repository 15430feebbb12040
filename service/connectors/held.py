"""A stream that is fed by a source which reports on change."""

import asyncio
import logging
import math
import time
from collections.abc import Iterable
from dataclasses import replace
from functools import partial

from detector_core import Settings
from detector_core.inputs.timestamps import NO_TIME
from detector_core.inputs.words import code_of
from service.connectors.host import Host
from service.connectors.pacing import SparseLog, ask_store
from service.connectors.patience import patiently
from service.formats import FormatError, ReadOptions
from service.formats.readings import Path, Readings
from service.join.hold import LOST, USUAL_RATE
from service.join.joiner import LEAST_LATENESS, lateness_in
from service.problems import ProblemError
from service.store.store import StreamRow
from service.streams.in_process import require_stream_name
from service.streams.intake import samples_problem
from service.streams.record import read_record

log = logging.getLogger(__name__)

Value = float | str
_EVERY_CHANNEL = ReadOptions()


class HeldStream:
    """Gathers changes until `write`. Times are the source's, in nanoseconds."""

    def __init__(
        self, host: Host, name: str, settings: Settings | None, read: ReadOptions = _EVERY_CHANNEL
    ) -> None:
        require_stream_name(name)
        self.name = name
        # As the stream stood before the last write.
        self.row: StreamRow | None = None
        self.settings = self._wanted = settings or Settings()
        self._host, self._read, self._warnings = host, read, SparseLog(log)
        self.declare({}, set())
        self._pending: list[tuple[str, int, float]] = []
        self._words: set[str] = set()
        self._latest: dict[str, tuple[int, Value]] = {}
        self._must_restate, self._vouched, self._refusal = False, NO_TIME, ""
        self._written_at, self._lost_at = 0.0, math.inf

    def declare(self, units: dict[str, str | None], switches: set[str]) -> None:
        """All its channels. Switches and words count only where the stream's settings name them."""
        self._paths = {name: (name,) for name in units}
        self._switches = frozenset((name,) for name in switches)
        self._units: dict[Path, str] = {(name,): unit for name, unit in units.items() if unit}

    def report(self, channel: str, at: int, value: Value, now: int) -> None:
        """The latest change. A time that cannot be right gives way to the source's `now`."""
        if at > now + LEAST_LATENESS or at < self._latest.get(channel, (at,))[0]:
            at = now + 1
        self._latest[channel] = at, value
        self.recall(channel, at, value)

    def recall(self, channel: str, at: int, value: Value) -> None:
        """A change from the past."""
        if at >= self._latest.get(channel, (at,))[0]:
            self._latest[channel], self._lost_at = (at, value), math.inf
        if isinstance(value, str):
            self._words.add(value)
        self._pending.append((channel, at, as_number(value)))

    def lose(self, since: int = NO_TIME, *channels: str) -> None:
        """These channels, or else all, are missing until they are reported again.

        Without a time, that is from when they were last vouched for.
        """
        since = self._vouched if since == NO_TIME else since
        for channel in channels or self._paths:
            at = max(since, self._latest.get(channel, (since,))[0])
            self._pending.append((channel, at, LOST))
            self._latest[channel] = at + 1, math.nan
        if not channels:
            self._lost_at = min(self._lost_at, time.monotonic())

    @property
    def period(self) -> float:
        return 1 / (self.settings.sample_rate or USUAL_RATE)

    @property
    def has_news(self) -> bool:
        return bool(self._pending)

    def is_due(self, every: float) -> bool:
        """Whether rows may be waiting for the word that nothing has changed."""
        lateness = (lateness_in(self.settings.max_lateness) or LEAST_LATENESS) / 1e9
        is_over = self._written_at > self._lost_at + lateness + 2 * self.period
        return not is_over and time.monotonic() - self._written_at >= every

    async def write(self, until: int) -> None:
        """Store the changes, which are all that there were `until` then, if that is a time.

        Outlasts a busy server, and raises ProblemError for what waiting cannot mend.
        """
        self._written_at = time.monotonic()
        try:
            if len(self._switches) < len(self._paths):
                await patiently(partial(self._join, until), self.name, self._warnings)
            self._vouched, self._refusal = self._vouched if until == NO_TIME else until, ""
        except ProblemError as problem:
            self._must_restate = True
            if self._refusal != problem.code:
                self._refusal, mend = problem.code, "a rule's settings apply only to a new stream"
                message = f"its readings are refused: {problem} ({mend})"
                await ask_store(self._host.store.warn, self.name, "readings_refused", message)
            raise
        finally:
            self._pending, self._words = [], set()

    async def look(self) -> None:
        """See that the stream exists, and note how it stands."""
        await patiently(self._look, self.name, self._warnings)

    async def _look(self) -> None:
        store, streams = self._host.store, self._host.intake.streams
        if (row := await asyncio.to_thread(store.stream, self.name)) is None:
            settings = self._host.intake.first_settings(self.name) or self._wanted
            try:
                await streams.create(self.name, settings)
            except ProblemError as problem:
                if problem.code != "stream_exists":
                    raise
            row = await asyncio.to_thread(store.stream, self.name)
        if row is not None and (self.row is None or row.profile != self.row.profile):
            before, now = self.settings, read_record(row)[0].as_settings()
            if now.on_change is None:
                await streams.retune(self.name, {"on_change": True})
            # A new stream, or a new channel of it, has not heard of values that stay the same.
            is_same = (before.channels, before.unwatched) == (now.channels, now.unwatched)
            self._must_restate |= self.row is not None and not (is_same and row.key == self.row.key)
            self.settings = now
        self.row = row

    async def _join(self, until: int) -> None:
        received = time.perf_counter()
        await self._look()
        if self._must_restate and until != NO_TIME:
            self._must_restate = False
            for channel, (at, value) in list(self._latest.items()):
                if at < until and not (isinstance(value, float) and math.isnan(value)):
                    self.report(channel, until, value, until)
        listed = Readings.of(((name,), at, value) for name, at, value in self._pending)
        readings = replace(
            listed.only(self._paths.values()),
            switches=self._switches,
            units=self._units,
            vocabulary=frozenset(self._words),
            from_feed=True,
            held_until=until,
            settings=self._wanted,
        ).chosen(self._read)
        try:
            readings.check_names()
        except FormatError as error:
            raise samples_problem(error) from error
        await self._host.intake.join(self.name, readings, received)


async def write_all(streams: Iterable[HeldStream], until: int) -> dict[str, ProblemError]:
    """Side by side, so that they share a commit. Gives the refusals, by stream."""
    refusals = {}

    async def write(stream: HeldStream) -> None:
        try:
            await stream.write(until)
        except ProblemError as problem:
            refusals[stream.name] = problem

    await asyncio.gather(*map(write, streams))
    return refusals


def as_number(value: Value) -> float:
    if isinstance(value, str):
        return code_of(value)
    return value if math.isfinite(value) else math.nan
