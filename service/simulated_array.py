"""The demo's array: white noise, and now and then a signal too weak for any one channel."""

import asyncio
import time

import numpy as np
import orjson

from detector_core import Settings
from detector_core.arrays import Floats
from service.backend import Backend
from service.formats import Batch

STREAM = "simulated-array"
_CHANNELS = 16
_RATE = 100
_SNR = 1.0
_BATCH = 10
# In seconds. The history is there at once, so that the charts start full.
_HISTORY, _FIRST_SIGNAL, _SIGNAL, _CYCLE = 20, 2, 6, 20


async def run_simulated_array(backend: Backend, url: str) -> None:
    _say(f"Dashboard: {url}/")
    _say(
        f"The data is SIMULATED: {_CHANNELS} channels of noise at {_RATE} Hz. Every {_CYCLE} s a "
        f"shared signal adds {_SNR / _CHANNELS:.0%} to each channel's power. Ctrl-C stops."
    )
    settings = Settings(
        channels=tuple(f"sensor-{number:02}" for number in range(1, _CHANNELS + 1)),
        noise_power=1.0,
        snr=_SNR,
        sample_rate=_RATE,
        false_alarm_every="1d",
    )
    generator = np.random.default_rng(1)
    await backend.streams.create(STREAM, settings)
    started = time.monotonic()
    history = generator.standard_normal((_HISTORY * _RATE, _CHANNELS))
    start_time = np.datetime64(time.time_ns() - _HISTORY * 10**9, "ns")
    await _send(backend, Batch(history, start_time=start_time))
    pattern = None
    for first in range(0, 2**62, _BATCH):
        await asyncio.sleep(started + (first + _BATCH) / _RATE - time.monotonic())
        values = generator.standard_normal((_BATCH, _CHANNELS))
        if (first / _RATE - _FIRST_SIGNAL) % _CYCLE >= _SIGNAL:
            pattern = None
        elif pattern is None:
            pattern = _new_pattern(generator)
            _say(f"signal   starts at sample {len(history) + first}")
        if pattern is not None:
            values += np.outer(generator.standard_normal(_BATCH), pattern)
        await _send(backend, Batch(values))


def _new_pattern(generator: np.random.Generator) -> Floats:
    return np.copysign(np.sqrt(_SNR / _CHANNELS), generator.standard_normal(_CHANNELS))


async def _send(backend: Backend, batch: Batch) -> None:
    reply = await backend.intake.store(STREAM, batch, time.perf_counter())
    for event in (orjson.loads(stored.body) for stored in reply.events):
        if event["type"] == "alarm":
            _say(
                f"ALARM    at sample {event['index']}: onset at {event['onset_index']}, "
                f"SNR {event['snr']:.1f}"
            )
        elif event["type"] == "clear":
            _say(f"clear    at sample {event['index']}")


def _say(line: str) -> None:
    print(line, flush=True)
