"""Under ingest, lose each part in turn. The outcome must be a single process's."""

import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import httpx
import numpy as np
import pytest
from websockets.exceptions import WebSocketException

from service.cluster.plan import owner
from service.store.postgres.database import PostgresDatabase
from service.store.store import NO_LIMIT, Store
from tests.cluster.ray_nodes import RAY_WARNINGS
from tests.postgres import PASSWORD
from tests.servers import npy, receive, wait_until
from tests.service.connectors.peers import Receiver
from tests.signals import KNOWN_NOISE, as_the_library_gives, episodes

pytestmark = [pytest.mark.timeout(900), *map(pytest.mark.filterwarnings, RAY_WARNINGS)]

BATCH = 110  # so that alarms, and the windows that raise them, straddle batches
START = {"start_time": "2026-01-05T10:00:00Z"}
KINDS = {
    "known": KNOWN_NOISE,
    "learned": {"channels": 3, "warmup": 380, "snr": 4},
    "adaptive": {"channels": 3, "noise_power": 1, "method": "adaptive"},
}


def name_on(actor, prefix):
    return next(name for n in range(99) if owner(name := f"{prefix}-{n}", 2) == actor)


# Each actor has each kind. The senders of "known" streams give no offsets.
STREAMS = {
    name_on(actor, kind): settings | {"sample_rate": 100}
    for kind, settings in KINDS.items()
    for actor in (0, 1)
}


def values_of(stream, start, stop):
    seed = list(STREAMS).index(stream)
    blocks = [episodes(seed=[seed, block]) for block in range(start // 1000, stop // 1000 + 1)]
    return np.concatenate(blocks)[start % 1000 :][: stop - start]


class Load:
    """A sender for each stream and a subscriber on each front end, as patient as real ones."""

    def __init__(self, doomed, survivor):
        self.acknowledged = dict.fromkeys(STREAMS, 0)
        self.refusals = []  # of (stream, problem)
        self.heard = {doomed: [], survivor: []}
        self._front_ends = (doomed, survivor)
        self._enough, self._over = threading.Event(), threading.Event()

    @contextmanager
    def running(self):
        with ThreadPoolExecutor(len(STREAMS) + 2) as pool:
            self._senders = [pool.submit(self._send, stream) for stream in STREAMS]
            self._subscribers = [pool.submit(self._subscribe, each) for each in self._front_ends]
            try:
                yield self
            finally:
                self._over.set()

    def wait(self, condition, what):
        def met():
            for task in self._senders + self._subscribers:
                if task.done():
                    task.result()
            return condition()

        return wait_until(met, what, seconds=180)

    def wait_for_progress(self):
        """Until every stream has been through another episode."""
        goals = {stream: count + 1100 for stream, count in self.acknowledged.items()}
        self.wait(lambda: all(self.acknowledged[s] >= goals[s] for s in STREAMS), "ingest")

    def stop_sending(self):
        self._enough.set()
        self.wait(lambda: all(sender.done() for sender in self._senders), "the senders")

    def _send(self, stream):
        careless, in_doubt, turn = stream.startswith("known"), False, 0
        with httpx.Client(trust_env=False, timeout=120) as client:
            while not self._over.wait(0.03):
                offset, turn = self.acknowledged[stream], turn + 1
                query = {} if offset else dict(START)
                if in_doubt or not careless:
                    query["offset"] = offset
                # Without an offset, nothing can tell what a killed front end did with a batch.
                url = f"{self._front_ends[careless or turn % 2].url}/streams/{stream}"
                body = npy(values_of(stream, offset, offset + BATCH))
                try:
                    response = client.post(url, params=query, content=body)
                except httpx.TransportError:
                    assert not careless
                    continue
                if response.status_code == 503:
                    assert response.headers["retry-after"] == "1"
                    self.refusals.append((stream, response.json()))
                    in_doubt |= response.json().get("stored") is not False
                    self._over.wait(0.2)
                    continue
                # A batch lost, or applied twice, shows here.
                assert response.status_code == 200, response.text
                assert response.json()["next_offset"] == offset + BATCH
                self.acknowledged[stream], in_doubt = offset + BATCH, False
                if self._enough.is_set():
                    return

    def _subscribe(self, front_end):
        heard = self.heard[front_end]
        while not self._over.wait(0.05):
            try:
                path = f"/alarms?types=all&since={heard[-1]['id'] if heard else 0}"
                with front_end.socket(path) as socket:
                    while not self._over.is_set():
                        try:
                            heard.append(receive(socket, 0.2))
                        except TimeoutError:
                            continue
            except (OSError, WebSocketException):
                assert front_end is self._front_ends[0], "only a killed front end may drop a socket"


def is_ready(front_end):
    return front_end.http.get("/readyz").status_code == 200


def test_losing_each_part_under_ingest_changes_nothing(
    start_server, start_front_end, nodes, postgres, tmp_path, request
):
    receiver = Receiver()
    request.addfinalizer(receiver.close)
    config = tmp_path / "config.toml"
    webhook = f'name = "pager"\nurl = "{receiver.url}"\ntypes = "all"'
    config.write_text(f'silent_after = "1h"\n[[webhooks]]\n{webhook}\n')
    doomed, survivor = start_front_end("--config", config), start_front_end("--config", config)
    for stream, settings in STREAMS.items():
        doomed.create(stream, **settings)

    @contextmanager
    def outage(what):
        """The fault within must show in /readyz and in refusals, and then heal."""
        load.refusals.clear()
        yield lambda: load.wait(lambda: not is_ready(survivor), f"/readyz to miss {what}")
        load.wait(lambda: is_ready(survivor) and is_ready(doomed), f"recovery of {what}")
        load.wait_for_progress()
        assert {problem["code"] for _, problem in load.refusals} == {"unavailable"}
        if what != "the database":
            careless = [problem for name, problem in load.refusals if name.startswith("known")]
            assert {problem["stored"] for problem in careless} == {False}

    def delivered():
        return [event["id"] for event in receiver.events()]

    with Load(doomed, survivor).running() as load:
        load.wait_for_progress()
        load.wait(lambda: len(delivered()) >= len(STREAMS), "webhooks")
        assert (so_far := delivered()) == list(range(1, len(so_far) + 1))
        duty = "running retention and the connectors"
        assert (len(doomed.logged(duty)), len(survivor.logged(duty))) == (1, 0)

        # This one made the actors, and runs the webhook.
        doomed.kill()
        load.wait_for_progress()
        assert not load.refusals
        load.wait(lambda: survivor.logged(duty), "the survivor to take over")
        doomed.start()
        assert len(doomed.logged(duty)) == 1

        with outage("an actor") as noticed:
            nodes.actors()[0].kill()
            noticed()
        assert len({owner(stream, 2) for stream, _ in load.refusals}) == 1

        with outage("a frozen actor") as noticed:
            (frozen := nodes.actors()[0]).suspend()
            noticed()
            load.wait(lambda: len({name for name, _ in load.refusals}) == len(KINDS), "refusals")
            frozen.resume()

        with outage("a worker node") as noticed:
            nodes.kill(next(node for node in nodes.workers if nodes.actors(node)))
            noticed()
        assert len(nodes.actors(*nodes.workers)) == 2

        with outage("the database") as noticed, postgres.stopped():
            noticed()
            load.wait(lambda: len({name for name, _ in load.refusals}) == len(STREAMS), "refusals")

        load.stop_sending()
        events = survivor.events()
        assert [event["id"] for event in events] == list(range(1, len(events) + 1))
        for heard in load.heard.values():
            load.wait(lambda heard=heard: len(heard) >= len(events), "a subscriber")
            assert heard == events
        # A webhook may repeat events when its front end fails, but skips none.
        load.wait(lambda: len(events) in delivered(), "the last webhook")
        assert list(dict.fromkeys(delivered())) == list(range(1, len(events) + 1))

    single = start_server()
    with closing(PostgresDatabase(survivor.env["SUBSPACE_CUSUM_DATABASE"])) as database:
        store = Store(database)
        for stream, count in load.acknowledged.items():
            sent = values_of(stream, 0, count)
            rows = store.batches(store.stream(stream).key, 0, NO_LIMIT)
            assert np.array_equal(np.concatenate([row.values() for row in rows]), sent)
            single.create(stream, **STREAMS[stream])
            single.post(stream, sent[:BATCH], **START)
            for start in range(BATCH, count, BATCH):
                single.post(stream, sent[start : start + BATCH])
            expected = as_the_library_gives(single.events(stream), times=True)
            assert len(expected) > 10
            assert as_the_library_gives(doomed.events(stream), times=True) == expected
    assert PASSWORD not in doomed.output() + survivor.output()
    assert not nodes.logs_holding(PASSWORD)
