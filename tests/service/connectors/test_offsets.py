import asyncio
from itertools import count

import numpy as np
from hypothesis import example, given
from hypothesis import strategies as st
from prometheus_client import CollectorRegistry

from detector_core import Settings
from service.connectors.mqtt.metrics import MqttMetrics
from service.connectors.mqtt.offsets import OffsetBridge
from service.formats import Batch
from service.runtime.assembly import run_backend
from service.runtime.config import ServerConfig
from tests.signals import KNOWN_NOISE


def test_each_offset_beyond_the_highest_so_far_is_stored_once(tmp_path):
    names, metrics = map(str, count()), MqttMetrics(CollectorRegistry())

    async def check(backend, spans):
        name, highest, total = next(names), 0, 0
        await backend.streams.create(name, Settings(**KNOWN_NOISE))
        for offset, length in spans:
            new = len([index for index in range(offset, offset + length) if index >= highest])
            highest, total = max(highest, offset + length), total + new
            batch = Batch(np.zeros((length, 3)), offset=offset)
            # A bridge for each message, as after a restart.
            bridge = OffsetBridge(backend.intake, backend.store, metrics)
            assert await bridge.store(name, batch, 0.0) == new
        assert (await backend.streams.describe(name)).fields["next_offset"] == total

    with asyncio.Runner() as runner:
        running = run_backend(ServerConfig(data_dir=tmp_path, sync=False))
        backend = runner.run(running.__aenter__())

        @given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 40)), max_size=8))
        @example([(0, 2), (10, 2), (0, 20)])
        def holds(spans):
            runner.run(check(backend, spans))

        try:
            holds()
        finally:
            runner.run(running.__aexit__(None, None, None))
