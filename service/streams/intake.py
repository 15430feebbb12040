"""From a body's bytes to stored samples, within a budget. Routes and connectors share it."""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import TypeVar

import numpy as np
from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from detector_core import Settings
from service.formats import Batch, FormatError, ReadOptions, decode_body, load_json
from service.formats.batch import likely_labels
from service.formats.body import decode_readings
from service.formats.errors import listed
from service.formats.readings import Readings
from service.formats.source import GZIP_MAGIC
from service.problems import ProblemError
from service.streams.options import StreamOptions
from service.streams.protocol import Reply, Streams

# JSON and .npy this small decode faster than a thread could be woken.
_SMALL_BYTES = 2**16
_PLAIN_STARTS = (b"[", b"{", b"\x93NUMPY")
_BARE_BYTES = 32
_LARGE_BYTES = 2**20
_LARGE_DECODES_AT_ONCE = 2
# Small bodies get more room, so that bulk uploads cannot shut out live sensors.
_HEADROOM = 1.25
BACK_PRESSURE_SECONDS = 0.02
_LATENCY_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)
Decoded = TypeVar("Decoded")


@dataclass(frozen=True, slots=True)
class Instructions:
    """What a request says about its samples, outside the body."""

    options: ReadOptions = field(default_factory=ReadOptions)
    offset: int | None = None
    start_time: np.datetime64 | None = None


class Claim:
    """One body's share of the server's max_pending."""

    __slots__ = ("_intake", "size")

    def __init__(self, intake: "Intake") -> None:
        self._intake = intake
        self.size = 0

    def check_room(self, size: int) -> None:
        """Raise `overloaded` unless this body may grow to `size`. A lone body always may."""
        intake = self._intake
        limit = intake.max_pending * (_HEADROOM if size <= _SMALL_BYTES else 1)
        if size > self.size and (others := intake.pending - self.size) and others + size > limit:
            raise ProblemError(
                "overloaded", "the bodies in progress fill the server's max_pending; try again"
            )

    def grow_to(self, size: int) -> None:
        self.check_room(size)
        self.overdraw_to(size)

    def overdraw_to(self, size: int) -> None:
        """Count memory that is already spent. Others then wait until it is released."""
        if size > self.size:
            self._intake.pending += size - self.size
            self.size = size

    def release(self) -> None:
        self._intake.pending -= self.size
        self.size = 0


class Intake:
    def __init__(
        self, streams: Streams, config: StreamOptions, registry: CollectorRegistry
    ) -> None:
        self.pending = 0
        self.max_pending = int(config.max_pending)
        self.streams = streams
        self.limits = config.decode_limits
        self._declared = config.streams
        self._large_decodes = asyncio.Semaphore(_LARGE_DECODES_AT_ONCE)
        self._samples = Counter("subspace_cusum_samples", "Samples stored.", registry=registry)
        readings = Counter(
            "subspace_cusum_readings",
            "Separate readings, by outcome.",
            ["outcome"],
            registry=registry,
        )
        self._readings = {each: readings.labels(each) for each in ("accepted", "repeated", "late")}
        self._latency = Histogram(
            "subspace_cusum_ingest_seconds",
            "From a batch's last byte to its being stored.",
            buckets=_LATENCY_BUCKETS,
            registry=registry,
        )
        pending = Gauge(
            "subspace_cusum_pending_bytes", "Bytes of bodies in progress.", registry=registry
        )
        pending.set_function(lambda: self.pending)

    async def decode(
        self, body: bytes, content_type: str | None, instructions: Instructions
    ) -> Batch:
        """Words stay beside the values, until a stream's settings have said which are channels."""
        options = instructions.options
        decode = partial(decode_body, body, content_type, options, self.limits, worded=None)
        try:
            batch = await self._in_good_time(body, decode)
        except FormatError as error:
            # An empty array asks for next_offset. An empty body is more likely a mistake.
            if error.code != "no_samples" or not body.strip():
                raise samples_problem(error) from error
            batch = Batch(np.empty((0, 0)), offset=self._offset_in(body))
        return _with_instructions(batch, instructions)

    async def decode_readings(
        self,
        body: bytes,
        content_type: str | None,
        options: ReadOptions,
        arrival: int,
        **known: bool,
    ) -> Readings:
        """As the decoder of this name. Those that have no time get that of their `arrival`."""
        decode = partial(decode_readings, body, content_type, options, self.limits, **known)
        try:
            return (await self._in_good_time(body, decode)).stamped(arrival)
        except FormatError as error:
            if error.code != "no_samples" or not body.strip():
                raise samples_problem(error) from error
            return Readings.of([])

    async def _in_good_time(self, body: bytes, decode: Callable[[], Decoded]) -> Decoded:
        plain = body.startswith(_PLAIN_STARTS)
        if len(body) <= (_SMALL_BYTES if plain else _BARE_BYTES) and not body.startswith(
            GZIP_MAGIC
        ):
            return decode()
        if len(body) <= _LARGE_BYTES and not body.startswith(GZIP_MAGIC):
            return await asyncio.to_thread(decode)
        # Decoding takes several times the body's size, and gzip hides that size.
        async with self._large_decodes:
            while self.pending - len(body) > self.max_pending * _HEADROOM:
                await asyncio.sleep(BACK_PRESSURE_SECONDS)
            return await asyncio.to_thread(decode)

    def _offset_in(self, empty_batch: bytes) -> int | None:
        with suppress(FormatError):
            if len(empty_batch) <= _SMALL_BYTES:
                match load_json(empty_batch, self.limits):
                    case {"offset": int(offset)} if offset >= 0:
                        return offset
        return None

    def first_settings(self, name: str, rule: Settings | None = None) -> Settings | None:
        """For a stream that is absent, as after a delete: its own table's, or else its feed's."""
        return self._declared.get(name, rule)

    async def store(self, name: str, batch: Batch, received: float) -> Reply:
        """`received` is the `time.perf_counter()` at which the body was complete."""
        batch.settings = self.first_settings(name, batch.settings)
        reply = await self.streams.ingest(name, batch)
        self._samples.inc(reply.fields["accepted"])
        self._latency.observe(time.perf_counter() - received)
        if reply.fields["next_offset"] == len(batch) and (labels := likely_labels(batch.names)):
            note = f"took {listed(labels)} as channels; if they are labels, use exclude"
            return _with_notes(reply, (note,))
        return reply

    async def join(self, name: str, readings: Readings, received: float) -> Reply:
        readings.settings = self.first_settings(name, readings.settings)
        reply = await self.streams.join(name, readings)
        self._samples.inc(reply.fields["rows"])
        for outcome, counter in self._readings.items():
            counter.inc(reply.fields[outcome])
        self._latency.observe(time.perf_counter() - received)
        return _with_notes(reply, readings.notes)


def _with_notes(reply: Reply, notes: tuple[str, ...]) -> Reply:
    if notes:
        reply.fields["notes"] = (*notes, *reply.fields.get("notes", ()))
    return reply


def samples_problem(error: FormatError) -> ProblemError:
    if error.code == "too_large":
        return ProblemError("too_large", str(error))
    return ProblemError.invalid_samples(error)


def _with_instructions(batch: Batch, instructions: Instructions) -> Batch:
    if instructions.offset is not None:
        if batch.offset not in (None, instructions.offset):
            raise ProblemError(
                "invalid_parameter",
                f"offset is {instructions.offset} in the query but {batch.offset} in the body; "
                "give one",
            )
        batch.offset = instructions.offset
    if instructions.start_time is not None:
        if batch.times is not None or batch.start_time is not None:
            raise ProblemError(
                "invalid_parameter", "the body has its own times; drop start_time from the query"
            )
        batch.start_time = instructions.start_time
    return batch
