"""One stream's slow work keeps no other stream waiting."""

import asyncio
import threading

import numpy as np
import pytest

from detector_core import Settings
from detector_core.monitoring import lifecycle
from service.formats import Batch
from service.runtime.assembly import run_backend
from service.runtime.config import ServerConfig


@pytest.mark.parametrize(("warmup", "size"), [(200, 10), (20, 100)])
@pytest.mark.parametrize("cause", ["a channel comes alive", "an alarm"])
def test_other_streams_are_answered_during_every_fit(tmp_path, monkeypatch, cause, warmup, size):
    values = np.random.default_rng(0).standard_normal((900, 3))
    if cause == "an alarm":
        values[410:430] *= 1000
    else:
        values[:410, 1] = 0.0
    fit, answered = lifecycle.fit_baseline, []

    async def run():
        async with run_backend(ServerConfig(data_dir=tmp_path, sync=False)) as backend:
            streams, loop = backend.streams, asyncio.get_running_loop()
            while streams._is_cold:  # compiling fits too, and no batch is light meanwhile
                await asyncio.sleep(0.01)

            def fit_once_another_is_answered(*arguments):
                done = threading.Event()
                request = streams.ingest("other", Batch(np.zeros((1, 2))))
                asyncio.run_coroutine_threadsafe(request, loop).add_done_callback(
                    lambda _: done.set()
                )
                answered.append(done.wait(10))
                return fit(*arguments)

            monkeypatch.setattr(lifecycle, "fit_baseline", fit_once_another_is_answered)
            await streams.create("other", Settings(noise_power=1))
            after_alarm = "relearn" if cause == "an alarm" else "hold"
            await streams.create("slow", Settings(warmup=warmup, after_alarm=after_alarm))
            for start in range(0, len(values), size):
                await streams.ingest("slow", Batch(values[start : start + size]))

    asyncio.run(run())
    assert len(answered) >= 2
    assert all(answered)
