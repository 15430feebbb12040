"""Front ends and hosts on real PostgreSQL, with the faults of a network in the place of Ray."""

import asyncio
import pickle
import re
from collections import Counter, deque
from contextlib import asynccontextmanager, closing
from pathlib import Path

import numpy as np
import pytest

import service.streams
from detector_core import Settings
from service.cluster import link
from service.cluster.front_end import RemoteStreams
from service.cluster.host import Call, Host, Parcel
from service.cluster.link import AwayError
from service.cluster.plan import SHARED_OPTIONS, actor_names, owner, terms_of
from service.formats import Batch
from service.formats.readings import Readings
from service.problems import ProblemError
from service.runtime.config import ServerConfig
from service.store.postgres.database import PostgresDatabase
from service.store.store import NO_LIMIT, Store
from tests.postgres import Postgres
from tests.signals import KNOWN_NOISE, episodes, hum_and_fault

VALUES = episodes()


@pytest.fixture(scope="module")
def postgres():
    with Postgres() as running:
        yield running


class FaultyLine:
    """Each parcel meets the next of `faults`, if there is one."""

    def __init__(self, host):
        self.host = host
        self.faults = deque()
        self.parcels = []
        self.is_frozen = False

    async def health(self):
        while self.is_frozen:
            await asyncio.sleep(0.01)
        return await self.host.health()

    async def apply(self, parcel):
        self.parcels.append(parcel := pickle.loads(pickle.dumps(parcel)))
        fault = self.faults.popleft() if self.faults else None
        if isinstance(fault, float):
            await asyncio.sleep(fault)
        if fault == "freeze":
            self.is_frozen = True
            await asyncio.Future()
        if fault == "lose the call":
            raise AwayError("lost")
        if fault == "deliver twice":
            await self.host.apply(parcel)
        results = pickle.loads(pickle.dumps(await self.host.apply(parcel)))
        if fault == "lose the reply":
            raise AwayError("lost")
        return results


@pytest.fixture
def run(postgres):
    """Runs `scenario(streams, line, store)` on one actor, which has the stream "pump"."""
    address = postgres.new_schema()

    @asynccontextmanager
    async def running(store):
        line = FaultyLine(Host(address, terms_of(ServerConfig(ray_actors=1)), 0))
        streams = RemoteStreams(store, {"only": line})
        await streams.start()
        try:
            await ready(streams)
            await streams.create("pump", Settings(**KNOWN_NOISE))
            yield streams, line
        finally:
            await streams.stop()
            await line.host.stop()

    async def main(scenario):
        with closing(PostgresDatabase(address)) as database:
            async with asyncio.timeout(280), running(store := Store(database)) as (streams, line):
                await scenario(streams, line, store)

    return lambda scenario: asyncio.run(main(scenario))


async def ready(streams):
    while await streams.why_not_ready():
        await asyncio.sleep(0.02)


async def refusal(call):
    with pytest.raises(ProblemError) as caught:
        await call
    assert (caught.value.status, caught.value.retry_after) == (503, 1)
    return caught.value


def stored_values(store, name="pump"):
    rows = store.batches(store.stream(name).key, 0, NO_LIMIT)
    return np.concatenate([np.empty((0, 3)), *(row.values() for row in rows)])


@pytest.mark.parametrize("fault", ["deliver twice", "lose the reply"])
def test_readings_apply_once_and_the_actor_closes_the_row_that_waits(run, fault):
    async def scenario(streams, line, store):
        await streams.retune("pump", {"channels": [*"xyz"], "sample_rate": 1, "max_lateness": "1s"})
        every = [(("xyz"[c],), row * 10**9, VALUES[row, c]) for row in range(5) for c in range(3)]
        line.faults.append(fault)
        reply = await streams.join("pump", Readings.of(every[:-1]))
        assert (reply.fields["accepted"], reply.fields["waiting"]) == (14, 2)
        while len(stored_values(store)) < 5:
            await asyncio.sleep(0.02)
        np.testing.assert_array_equal(stored_values(store).ravel(), [*VALUES.flat[:14], np.nan])

    run(scenario)


@pytest.mark.parametrize("fault", ["deliver twice", "lose the reply"])
def test_a_batch_without_an_offset_applies_once_and_gets_its_reply(run, fault):
    async def scenario(streams, line, store):
        line.faults.append(fault)
        reply = await streams.ingest("pump", Batch(VALUES))
        assert reply.fields == {"accepted": 1000, "next_offset": 1000, "state": "monitoring"}
        assert [(each.id, each.type) for each in reply.events] == [(1, "alarm"), (2, "clear")]
        await ready(streams)
        await streams.ingest("pump", Batch(VALUES[:5]))
        assert np.array_equal(stored_values(store), [*VALUES, *VALUES[:5]])

    run(scenario)


def test_a_spectrogram_comes_from_the_streams_actor(run):
    async def scenario(streams, line, store):
        await streams.create("fan", Settings(method="spectral", sample_rate=1000, warmup=5000))
        await streams.ingest("fan", Batch(hum_and_fault()))
        found = (await streams.spectrogram("fan", range(7000, 7400))).fields
        loudest = np.argmax(np.mean(found["decibels"], axis=0))
        assert found["frequencies"][loudest] == pytest.approx(212, abs=4)

    run(scenario)


def test_a_batch_with_an_offset_applies_once(run):
    async def scenario(streams, line, store):
        line.faults += ["lose the reply", "deliver twice"]
        problem = await refusal(streams.ingest("pump", Batch(VALUES[:600], offset=0)))
        assert problem.extra == {"stored": None}
        await ready(streams)
        await streams.ingest("pump", Batch(VALUES, offset=0))
        assert np.array_equal(stored_values(store), VALUES)
        assert store.last_event_id() == 2

    run(scenario)


@pytest.mark.parametrize("fault", ["lose the call", "freeze"])
def test_a_batch_said_not_to_be_stored_never_is(run, fault, monkeypatch):
    async def scenario(streams, line, store):
        line.faults.append(fault)
        with monkeypatch.context() as patch:
            patch.setattr(link, "_SLOW_SECONDS", 0.01)
            patch.setattr(link, "_ANSWER_SECONDS", 0.05)
            problem = await refusal(streams.ingest("pump", Batch(VALUES)))
        assert problem.extra == {"stored": False}
        if line.is_frozen:
            assert "no answer" in await streams.why_not_ready()
            assert (await refusal(streams.describe("pump"))).extra == {"stored": False}
            line.is_frozen = False
        (late,) = await line.host.apply(line.parcels[-1])
        assert isinstance(late, ProblemError)
        await ready(streams)
        assert (await streams.ingest("pump", Batch(VALUES[:5]))).fields["next_offset"] == 5
        assert store.last_event_id() == 0

    run(scenario)


def test_a_call_given_up_on_does_not_apply_after_a_later_one(run):
    async def scenario(streams, line, store):
        line.faults.append("lose the call")
        await refusal(streams.delete("pump"))
        abandoned = line.parcels[-1]
        await ready(streams)
        await streams.ingest("pump", Batch(VALUES))
        (late,) = await line.host.apply(abandoned)
        assert "too late" in late.detail
        assert np.array_equal(stored_values(store), VALUES)

    run(scenario)


def test_calls_apply_in_the_order_in_which_they_start_and_share_parcels(run):
    generator = np.random.default_rng(0)
    # Some are big enough to travel alone.
    batches = [
        generator.standard_normal((size, 3)) for size in generator.choice([1, 2, 3, 12_000], 40)
    ]
    names = ["pump", *"abc"]

    async def scenario(streams, line, store):
        for name in names[1:]:
            await streams.create(name, Settings(**KNOWN_NOISE))
        line.faults += generator.uniform(0, 0.06, 200).tolist()
        calls = []
        for values in batches:
            calls += [asyncio.create_task(streams.ingest(name, Batch(values))) for name in names]
            calls.append(asyncio.create_task(streams.describe("pump")))
            await asyncio.sleep(0.005)
        replies = await asyncio.gather(*calls)
        offsets = np.cumsum([len(values) for values in batches]).repeat(5)
        assert [reply.fields["next_offset"] for reply in replies] == offsets.tolist()
        for name in names:
            assert np.array_equal(stored_values(store, name), np.concatenate(batches))
        line.parcels.clear()
        await asyncio.gather(*(streams.ingest(name, Batch(VALUES[:1])) for name in names))
        assert len(line.parcels) == 1

    run(scenario)


def test_a_slow_call_is_waited_for_and_holds_up_no_other_stream(run, monkeypatch):
    monkeypatch.setattr(link, "_SLOW_SECONDS", 0.01)

    async def scenario(streams, line, store):
        await streams.create("other", Settings(**KNOWN_NOISE))
        released, apply = asyncio.Event(), line.host.apply

        async def hold_pump(parcel):
            if parcel.calls[0].stream == "pump":
                await released.wait()
            return await apply(parcel)

        line.host.apply = hold_pump
        slow = asyncio.create_task(streams.ingest("pump", Batch(VALUES)))
        while line.parcels[-1].calls[0].stream != "pump":
            await asyncio.sleep(0.01)
        for _ in range(20):
            await streams.ingest("other", Batch(VALUES[:1]))
        assert not slow.done()
        released.set()
        assert (await slow).fields["accepted"] == 1000

    run(scenario)


def test_a_stale_owner_is_fenced_off_and_catches_up(run):
    async def scenario(streams, line, store):
        rival = Host(line.host._address, terms_of(ServerConfig(ray_actors=1)), 0)
        rivals = RemoteStreams(store, {"rival": FaultyLine(rival)})
        await rivals.start()
        await ready(rivals)
        await rivals.ingest("pump", Batch(VALUES[:430]))
        await rivals.stop()
        await rival.stop()
        problem = await refusal(streams.ingest("pump", Batch(VALUES[430:])))
        assert problem.extra == {"stored": False}
        await streams.ingest("pump", Batch(VALUES[430:]))
        assert np.array_equal(stored_values(store), VALUES)
        assert store.last_event_id() == 2

    run(scenario)


def test_an_actor_that_cannot_work_says_why_and_takes_nothing(postgres):
    terms = terms_of(ServerConfig())

    async def complaint(host):
        health = await host.health()
        (problem,) = await host.apply(Parcel("sender", 0, [Call("describe", "pump", ())]))
        assert not health.takes_calls
        assert health.why_not_ready in problem.detail
        return health.why_not_ready

    address = postgres.address("absent")
    assert "does not exist" in asyncio.run(complaint(Host(address, terms, 0)))
    assert "not 99.0" in asyncio.run(complaint(Host(address, terms | {"version": "99.0"}, 0)))


def test_streams_spread_evenly_and_always_alike():
    assert [owner(name, 1000) for name in ("pump-3", "é")] == [568, 963]
    shares = Counter(owner(f"pump-{number}", 8) for number in range(8000))
    assert all(900 < shares[number] < 1100 for number in range(8))


def test_actors_get_every_option_that_streams_read_and_no_secret():
    in_front_end = {"intake.py", "options.py"}
    paths = Path(service.streams.__file__).parent.glob("*.py")
    sources = "".join(path.read_text() for path in paths if path.name not in in_front_end)
    read = set(re.findall(r"(?:config\.|\")(\w+)", sources)) & ServerConfig.model_fields.keys()
    assert "alarm_margin" in read
    assert read - {"streams"} <= set(SHARED_OPTIONS)
    terms = terms_of(
        ServerConfig(token="hunter2", database="postgresql://hunter2", keep_samples="1d")
    )
    assert "hunter2" not in str(terms)
    assert not set(actor_names(terms)) & set(actor_names(terms_of(ServerConfig())))
