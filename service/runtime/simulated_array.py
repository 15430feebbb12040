"""The demo's array: white noise, and now and then a signal too weak for any one channel."""

import asyncio
import time
from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np
import orjson

from detector_core import Settings
from detector_core.numerics.arrays import Floats
from service.api.backend import Backend
from service.formats import Batch
from service.problems import ProblemError
from service.streams.protocol import Reply

STREAM = "simulated-array"
CONTROL_STREAM = "simulated-noise-only"
_CHANNELS = 16
_RATE = 100
_SNR = 1.0
SETTINGS = Settings(
    channels=tuple(f"sensor-{number:02}" for number in range(1, _CHANNELS + 1)),
    noise_power=1.0,
    snr=_SNR,
    sample_rate=_RATE,
    false_alarm_every="1d",
)
_BATCH = 10
# In seconds. The history is there at once, so that the charts start full.
_HISTORY, _FIRST_SIGNAL, _SIGNAL, _CYCLE = 30, 1, 5, 15
_BAR = 30


class Piece(NamedTuple):
    values: Floats
    has_signal: bool


def pieces(seed: int, snr: float = _SNR) -> Iterator[Piece]:
    """The history, then batch after batch. Each signal is spread evenly, with signs of its own."""
    generator = np.random.default_rng(seed)
    yield Piece(generator.standard_normal((_HISTORY * _RATE, _CHANNELS)), has_signal=False)
    pattern = None
    for first in count(0, _BATCH):
        values = generator.standard_normal((_BATCH, _CHANNELS))
        if (first - _FIRST_SIGNAL * _RATE) % (_CYCLE * _RATE) >= _SIGNAL * _RATE:
            pattern = None
        elif pattern is None:
            pattern = np.copysign(np.sqrt(snr / _CHANNELS), generator.standard_normal(_CHANNELS))
        if pattern is not None:
            values += np.outer(generator.standard_normal(_BATCH), pattern)
        yield Piece(values, has_signal=pattern is not None)


async def run_simulated_array(backend: Backend, url: str) -> None:
    say(f"Dashboard: {url}/#/streams/{STREAM}")
    say(
        f"The data is SIMULATED: {_CHANNELS} channels of noise at {_RATE} Hz. Every {_CYCLE} s, "
        f"a shared signal adds\n{_SNR / _CHANNELS:.0%} to each channel's power, too little to see "
        f"in any trace. {CONTROL_STREAM} never\ngets one. Nothing is kept; Ctrl-C stops.\n"
    )
    await wait_until_ready(backend)
    start_time = np.datetime64(time.time_ns() - _HISTORY * 10**9, "ns")
    started = time.monotonic() - _HISTORY
    position, signal_start = 0, None
    for array, control in zip(pieces(seed=1), pieces(seed=2, snr=0.0), strict=True):
        if array.has_signal and signal_start is None:
            signal_start = position
            say(f"signal   starts at sample {position}")
        elif not array.has_signal and signal_start is not None:
            signal_start = None
            say(f"signal   ends at sample {position}")
        moment = start_time + np.timedelta64(position * 10**9 // _RATE, "ns")
        position += len(array.values)
        await asyncio.sleep(started + position / _RATE - time.monotonic())
        await send(backend, CONTROL_STREAM, SETTINGS, Batch(control.values, start_time=moment))
        if reply := await send(backend, STREAM, SETTINGS, Batch(array.values, start_time=moment)):
            _report_events(reply)
            if array.has_signal and reply.fields["state"] != "alarm" and position % 30 == 0:
                await _report_climb(backend)


async def wait_until_ready(backend: Backend) -> None:
    while await backend.why_not_ready() is not None:
        await asyncio.sleep(0.05)


async def send(backend: Backend, stream: str, settings: Settings, batch: Batch) -> Reply | None:
    """None if the batch is refused: a visitor may delete or retune the stream at any moment."""
    try:
        if await asyncio.to_thread(backend.store.stream, stream) is None:
            await backend.streams.create(stream, settings)
        return await backend.intake.store(stream, batch, time.perf_counter())
    except ProblemError as problem:
        say(f"refused  {stream}: {problem}")
        return None


def _report_events(reply: Reply) -> None:
    for event in (orjson.loads(stored.body) for stored in reply.events):
        if event["type"] == "alarm":
            say(
                f"ALARM    at sample {event['index']}: estimated onset {event['onset_index']}, "
                f"SNR {event['snr']:.1f}"
            )
        elif event["type"] == "clear":
            say(f"clear    at sample {event['index']}\n")


async def _report_climb(backend: Backend) -> None:
    try:
        stream = (await backend.streams.describe(STREAM)).fields
    except ProblemError:
        return
    if stream["state"] == "monitoring" and stream["statistic"] > 0:
        statistic, threshold = stream["statistic"], stream["threshold"]
        bar = "#" * round(_BAR * min(statistic / threshold, 1))
        say(f"         statistic [{bar:{_BAR}}] {statistic:.0f} of {threshold:.0f}")


def say(line: str) -> None:
    print(line, flush=True)
