"""Hosts as named Ray actors. Ray places them, notices their loss and starts them again."""

import asyncio
import logging
import pickle
import socket
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager, suppress
from typing import Any

import ray
from ray.exceptions import ActorDiedError, RayError

from service.cluster.front_end import RemoteStreams
from service.cluster.host import Health, Host, Parcel
from service.cluster.link import AwayError
from service.cluster.options import ClusterOptions
from service.cluster.plan import actor_names, terms_of
from service.store.postgres.presence import Presence
from service.store.store import Store

log = logging.getLogger(__name__)

# Ray sends an argument over 100 kB through its object store, which is slower at these sizes, but
# takes up to 10 MB of smaller ones in the call itself.
_PIECE_BYTES = 96_000
_MOST_PIECES = 100
_STOP_SECONDS = 20
_ACTOR_OPTIONS: dict[str, Any] = {
    "lifetime": "detached",
    "max_restarts": -1,
    # A retry could overtake later calls. Receipts tell the front end what became of a batch.
    "max_task_retries": 0,
    "max_concurrency": 10_000,
    # Keeps actors off nodes that offer no CPU, yet lets the survivors take in a lost node's.
    "num_cpus": 0.1,
    "scheduling_strategy": "SPREAD",
    "enable_task_events": False,
}


class StreamActor:
    def __init__(
        self, address: str, terms: dict[str, Any], number: int, on_start: Callable[[], None]
    ) -> None:
        on_start()
        self._host = Host(address, terms, number)

    async def health(self) -> Health:
        return await self._host.health()

    async def apply(self, *pieces: bytes) -> bytes:
        results = await self._host.apply(pickle.loads(b"".join(pieces)))
        return pickle.dumps(results, pickle.HIGHEST_PROTOCOL)

    async def stop(self) -> None:
        await self._host.stop()


class RayActor:
    """Implements Actor. It is found by name, and made if there is none."""

    def __init__(self, name: str, arguments: tuple[Any, ...]) -> None:
        self._name = name
        self._arguments = arguments
        self._handle: Any = None
        self._finding: asyncio.Future[Any] | None = None

    async def health(self) -> Health:
        return Health(*await self._call("health"))

    async def apply(self, parcel: Parcel) -> list[Any]:
        whole = pickle.dumps(parcel, pickle.HIGHEST_PROTOCOL)
        if len(whole) <= _PIECE_BYTES * _MOST_PIECES:
            pieces: Sequence[Any] = [
                whole[start : start + _PIECE_BYTES] for start in range(0, len(whole), _PIECE_BYTES)
            ]
        else:
            # This waits while the object store is full.
            pieces = [await asyncio.to_thread(ray.put, whole)]
        return list(pickle.loads(await self._call("apply", *pieces)))

    async def _call(self, method: str, *arguments: Any) -> Any:
        handle = self._handle or await self._find()
        try:
            return await getattr(handle, method).remote(*arguments)
        except RayError as error:
            if isinstance(error, ActorDiedError):
                self._handle = None
            log.debug("call failed", extra={"actor": self._name, "cause": str(error)})
            raise AwayError(f"Ray reports {type(error).__name__}") from error

    async def _find(self) -> Any:
        # Without Ray's head this blocks, so one thread must serve every caller.
        if self._finding is None or self._finding.done():
            self._finding = asyncio.ensure_future(asyncio.to_thread(self._get_or_create))
        self._handle = await asyncio.shield(self._finding)
        if self._handle is None:
            raise AwayError("Ray can neither find nor start it")
        return self._handle

    def _get_or_create(self) -> Any:
        try:
            actor_class: Any = ray.remote(StreamActor)
            named = actor_class.options(name=self._name, get_if_exists=True, **_ACTOR_OPTIONS)
            return named.remote(*self._arguments)
        except Exception as error:
            log.error("cannot start actor", extra={"actor": self._name, "cause": str(error)})
            return None


@asynccontextmanager
async def streams_on_ray(
    config: ClusterOptions, store: Store, presence: Presence, on_start: Callable[[], None]
) -> AsyncIterator[RemoteStreams]:
    """Actors outlive any one front end, and the last to leave in good order ends them.

    `on_start` runs in each actor's own process.
    """
    assert config.ray is not None
    assert config.database is not None
    terms, address = terms_of(config), config.database.get_secret_value()
    names = actor_names(terms)
    # On another thread, where Ray leaves the signal handlers alone.
    await asyncio.to_thread(_join, config.ray, f"subspace-cusum-{presence.database_id}")
    try:
        await asyncio.to_thread(_retire_actors, keep=names)
        actors = {
            name: RayActor(name, (address, terms, n, on_start)) for n, name in enumerate(names)
        }
        yield RemoteStreams(store, actors)
    finally:
        await asyncio.to_thread(_leave, presence)


def _join(address: str, namespace: str) -> None:
    _check_address(address)
    logging.getLogger("ray").setLevel(logging.ERROR)
    try:
        ray.init(address, namespace=namespace, configure_logging=False, log_to_driver=False)
    except Exception as error:
        raise ValueError(
            f"cannot join Ray at {address}, for which this machine must be one of its nodes and "
            f"have its token: {' '.join(str(error).split())}"
        ) from error
    # Ray adds a field of its own to every record.
    logging.setLogRecordFactory(logging.LogRecord)


def _leave(presence: Presence) -> None:
    with presence.leaving() as is_last:
        if is_last:
            _retire_actors(keep=())
    ray.shutdown()


def _retire_actors(keep: Sequence[str]) -> None:
    """Let this database's other actors store their snapshots, and end them."""
    handles: list[Any] = []
    for name in ray.util.list_named_actors():
        if name not in keep:
            with suppress(ValueError):  # another front end got there first
                handles.append(ray.get_actor(name))
    if handles:
        stops = [handle.stop.remote() for handle in handles]
        ray.wait(stops, num_returns=len(stops), timeout=_STOP_SECONDS)
    for handle in handles:
        ray.kill(handle, no_restart=True)


def _check_address(address: str) -> None:
    """Ray would start a cluster of its own for some addresses, and wait minutes for others."""
    if address == "auto":
        return
    host, _, port = address.rpartition(":")
    if "/" in address or not host or not port.isdigit() or len(port) > 5 or int(port) > 65535:
        raise ValueError(f"expected --ray to be the head's HOST:PORT, or auto; got {address!r}")
    try:
        socket.create_connection((host.strip("[]"), int(port)), timeout=5).close()
    except OSError as error:
        raise ValueError(
            f"cannot reach Ray's head at {address}: {error.strerror or error}"
        ) from error
