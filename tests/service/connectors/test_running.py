import asyncio
import threading

from prometheus_client import CollectorRegistry

from service.connectors.host import Host
from service.connectors.running import Connectors
from service.formats import Batch
from service.runtime.assembly import run_backend
from service.runtime.config import ServerConfig
from tests.postgres import Postgres
from tests.servers import wait_until
from tests.service.connectors.plant import assert_holds, messages, mqtt, subscribed
from tests.signals import KNOWN_NOISE, episodes


def test_connectors_can_be_left_and_entered_again(tmp_path, broker, receiver):
    config = ServerConfig(data_dir=tmp_path / "data", streams={"pump": KNOWN_NOISE})
    connected = ServerConfig(
        mqtt={"url": broker.url, "subscribe": {"topic": "pump"}, "publish": {"topic": "events"}},
        webhooks={"name": "pager", "url": receiver.url},
    )
    values = episodes(4).reshape(4, -1, 3)

    async def take_turns():
        async with run_backend(config) as backend:
            registry = CollectorRegistry()
            connectors = Connectors(
                connected, Host(backend.store, backend.feed, backend.intake, registry)
            )

            async def until(value, series, **labels):
                read = registry.get_sample_value
                await asyncio.to_thread(
                    wait_until, lambda: read(f"subspace_cusum_{series}", labels) == value, series
                )

            for turn, delivered in enumerate((2, 6)):
                async with connectors.running():
                    await until(1, "mqtt_subscribed")
                    await asyncio.to_thread(broker.publish, [("pump", values[2 * turn].tolist())])
                    for outlet in ("mqtt", "webhook/pager"):
                        await until(
                            delivered, "deliveries_total", outlet=outlet, outcome="delivered"
                        )
                await until(0, "mqtt_subscribed")
                await backend.streams.ingest("pump", Batch(values[2 * turn + 1]))

    asyncio.run(take_turns())
    assert [event["id"] for event in receiver.events()] == [1, 2, 3, 4, 5, 6]
    wait_until(lambda: all(each.name != "mqtt" for each in threading.enumerate()), "the threads")


def test_connectors_outlast_a_crash_of_postgresql(serve, broker, receiver):
    text = mqtt(broker.url) + f'[[webhooks]]\nname = "pager"\nurl = "{receiver.url}"'
    values = episodes(2)
    with Postgres() as postgres:
        server = subscribed(serve(text, env={"SUBSPACE_CUSUM_DATABASE": postgres.new_database()}))
        broker.publish(messages(values, offsets=True, stop=1000))
        assert receiver.wait_for(2) == server.events()
        postgres.crash()
        broker.publish(messages(values, offsets=True, start=1000))
        wait_until(lambda: server.metric("mqtt_subscribed") == 0, "the loss of the lock")
        postgres.start()
        assert_holds(subscribed(server), values)
        assert server.logged("connected to the broker")[-1]["resumed"]
        wait_until(lambda: receiver.events()[-1] == server.events()[-1], "the last webhook")
        assert list({event["id"]: event for event in receiver.events()}.values()) == server.events()
