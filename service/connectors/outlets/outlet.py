"""Events out, from a durable cursor: in order, at least once, and one at a time."""

import asyncio
import logging
import threading
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from functools import partial
from typing import Any, Protocol

import orjson
from tenacity import AsyncRetrying, RetryCallState, retry_if_result

from service.connectors.host import Host, Link
from service.connectors.outlets.metrics import OutletMetrics
from service.connectors.pacing import SparseLog, ask_store, pauses
from service.connectors.tables import OutletConfig
from service.problems import ProblemError
from service.store.changes import StoredEvent
from service.store.database import StoreError
from service.store.event_fields import SILENCE_ENDED
from service.store.store import Selection, Store
from service.streams.names import NamePatterns
from service.streams.periodic import cancel
from service.wording import Event

log = logging.getLogger(__name__)

# Each save is a flush that ingest may wait behind, so a burst of events shares one.
_SAVE_EVERY_SECONDS = 0.25
_STORE_SECONDS = 2.0
_OUTCOMES = ("delivered", "failed", "abandoned", "expired")
# A receiver in the middle of a restart may refuse a good event once or twice.
_REFUSALS_BELIEVED = 4
UNDELIVERABLE = "undeliverable"


class DeliveryError(Exception):
    """The receiver did not take the event. The message holds no secret."""

    def __init__(self, cause: str, retry_after: float = 0.0) -> None:
        super().__init__(cause)
        self.retry_after = retry_after


class RefusedError(DeliveryError):
    """The receiver is there, and finds fault with the event itself."""


class SuspectError(DeliveryError):
    """The receiver is there, and does not say whether it or the event is at fault."""


class GoneError(DeliveryError):
    """The receiver wants no more events."""


class Sender(Protocol):
    address: str

    async def send(self, event: StoredEvent) -> None:
        """Return once the receiver has the event, or raise DeliveryError."""

    async def close(self) -> None: ...


async def attempt(send: Callable[[], Awaitable[None]], seconds: float) -> DeliveryError | None:
    try:
        async with asyncio.timeout(seconds):
            await send()
    except DeliveryError as failure:
        return failure
    except TimeoutError:
        return DeliveryError(f"no answer within {seconds:g} s")
    return None


class Cursor:
    """The last event dealt with. The stored copy may lag, which can only cause repeats.

    An entry with several recipients has a cursor for each.
    """

    def __init__(self, store: Store, name: str, recipient: str = "") -> None:
        self.position: int | None = None
        self._store = store
        self._entry, self._name = name, f"{name}#{recipient}" if recipient else name
        self._saved: int | None = None
        self._is_loaded = False
        self._moved = asyncio.Event()
        # A cancelled call goes on in its thread, and must not overtake the next.
        self._turn = threading.Lock()

    def release(self) -> None:
        """Another server may move the stored copy from now on."""
        self._is_loaded = False

    def load(self) -> int:
        """Blocks. A new cursor starts at the newest event, so that history pages nobody."""
        with self._turn:
            if self.position is None or not self._is_loaded:
                self._store.notice_rewind()
                self._saved = self._store.cursor(self._name)
                begun = self._saved if self._saved is not None else self._place_of_entry()
                # A rewound database has forgotten deliveries that this server remembers.
                known = [each for each in (begun, self.position) if each is not None]
                self.position = max(known) if known else self._store.last_event_id()
                self._is_loaded = True
        with suppress(StoreError):
            self.save()
        return self.position

    def _place_of_entry(self) -> int | None:
        """Of the recipient that has come furthest, for one that is new to the entry."""
        places = self._store.cursors_at(self._entry)
        return max((at for rest, at in places.items() if rest[:1] in "#"), default=None)

    def save(self) -> None:
        """Blocks."""
        with self._turn:
            position = self.position
            if self._is_loaded and position is not None and position != self._saved:
                self._store.save_cursor(self._name, position)
                self._saved = position

    def move_to(self, event_id: int) -> None:
        self.position = event_id
        self._moved.set()

    async def keep_saved(self) -> None:
        while True:
            await ask_store(self.save)
            await asyncio.sleep(_SAVE_EVERY_SECONDS)
            await self._moved.wait()
            self._moved.clear()


class Outlet:
    """`name` is both the cursor's and the metrics' label."""

    def __init__(
        self, name: str, config: OutletConfig, sender: Sender, host: Host, recipient: str = ""
    ) -> None:
        store, metrics = host.store, host.metrics(OutletMetrics)
        self.link = Link(name, sender.address)
        self._feed = host.feed
        self._config = config
        self._streams = NamePatterns(config.streams)
        self._sender = sender
        self._cursor = host.kept((name, recipient), lambda: Cursor(store, name, recipient))
        self._store = store
        self._about: dict[str, Any] = {"outlet": name, "address": sender.address}
        self._warnings = SparseLog(log)
        self._count = {outcome: metrics.deliveries.labels(name, outcome) for outcome in _OUTCOMES}
        self._failing, self._is_failing = metrics.failing.labels(name), False

    async def start(self) -> None:
        # Now rather than in the task, so that a new cursor precedes the first request's events.
        await _briefly(self._cursor.load)
        self._tasks = [asyncio.create_task(run()) for run in (self._run, self._cursor.keep_saved)]

    async def stop(self) -> None:
        await cancel(self._tasks)
        self._note_failing(False)
        await _briefly(self._cursor.save)
        self._cursor.release()
        await self._sender.close()

    async def _run(self) -> None:
        while True:
            try:
                await self._follow(await ask_store(self._cursor.load))
            except Exception as error:
                if isinstance(error, ProblemError) and error.code.startswith("cursor_"):
                    self._go_past(error)
                else:
                    log.exception("unexpected failure", extra=self._about)
                    await asyncio.sleep(self._config.max_backoff)

    async def _follow(self, start: int) -> None:
        # Every event, so that the cursor passes unwanted ones before retention removes them.
        async with aclosing(self._feed.follow(Selection(), start)) as pages:
            async for events in pages:
                for event in events:
                    if wanted := await self._to_send(event):
                        send = partial(self._sender.send, wanted)
                        await self._deliver(wanted.id, send, [orjson.loads(wanted.body)])
                    self._cursor.move_to(event.id)

    async def _to_send(self, event: StoredEvent) -> StoredEvent | None:
        """The event if it is wanted; at the end of a silence, the alarm that was held back."""
        config = self._config
        if event.stream not in self._streams:
            return None
        if config.match_labels and not config.takes_labels(await self._labels_of(event)):
            return None
        if not config.silenced and '"silenced":true' in event.body:  # no string has bare quotes
            return None
        fields = orjson.loads(event.body) if event.type == "warning" else {}
        if fields.get("code") == SILENCE_ENDED and "alarm" in config.types and not config.silenced:
            found = fields["alarm"] and await ask_store(self._store.event, fields["alarm"])
            return found[0] if found else event
        return (
            event if event.type in config.types or fields.get("code") in config.warnings else None
        )

    async def _labels_of(self, event: StoredEvent) -> dict[str, str]:
        """A clear goes where its alarm went, though the stream may have other labels by now."""
        fields = orjson.loads(event.body)
        if fields.get("alarm") and (alarm := await ask_store(self._store.event, fields["alarm"])):
            fields = orjson.loads(alarm[0].body)
        return dict(fields.get("labels", {}))

    def _go_past(self, problem: ProblemError) -> None:
        was = self._cursor.position or 0
        if problem.code == "cursor_expired":
            message, now = "events left retention undelivered", problem.extra["oldest_since"]
            self._count["expired"].inc(now - was)
        else:
            message, now = "the cursor was beyond the newest event", problem.extra["last_id"]
        log.error(message, extra=self._about | {"cursor_was": was, "cursor": now})
        self._cursor.move_to(now)

    async def _deliver(
        self, event_id: int, send: Callable[[], Awaitable[None]], events: Sequence[Event] = ()
    ) -> None:
        began, pause = time.monotonic(), pauses(self._config.max_backoff)
        about: dict[str, Any] = self._about | {"event": event_id}
        failures = refusals = 0
        overtaken = False

        async def try_once() -> DeliveryError | None:
            """Gives the failure if it calls for another attempt."""
            nonlocal failures, refusals, overtaken
            failure = await attempt(send, self._config.timeout)
            self.link.connected = failure is None
            if failure is None:
                if failures:
                    log.info("delivery works again", extra=about | {"failures": failures})
                self._count["delivered"].inc()
                return None
            failures += 1
            self._count["failed"].inc()
            self._note_failing(True)
            self.link.note_error(str(failure))
            self._warnings.warn("delivery failed", cause=str(failure), **about)
            if isinstance(failure, GoneError):
                log.error("the receiver is gone", extra=about | {"cause": str(failure)})
                await self._tell_others(events, f"nothing is sent there until a restart: {failure}")
                await asyncio.Event().wait()
            refusals = refusals + 1 if isinstance(failure, RefusedError) else 0
            patience = self._config.give_up_after
            is_hopeless = overtaken or (patience is None and refusals >= _REFUSALS_BELIEVED)
            if is_hopeless or (patience is not None and time.monotonic() - began >= patience):
                log.error("event abandoned", extra=about | {"cause": str(failure)})
                if is_hopeless:
                    await self._tell_others(events, f"it was passed over: {failure}")
                self._count["abandoned"].inc()
                return None
            if isinstance(failure, SuspectError) and failures >= _REFUSALS_BELIEVED:
                overtaken = await self._takes_later_events()
            return failure

        def wait(state: RetryCallState) -> float:
            return max(pause(state), state.outcome.result().retry_after if state.outcome else 0.0)

        await AsyncRetrying(retry=retry_if_result(bool), wait=wait)(try_once)
        self._note_failing(False)

    def _note_failing(self, is_failing: bool) -> None:
        """The gauge counts an entry's recipients."""
        self._failing.inc(is_failing - self._is_failing)
        self._is_failing = is_failing

    async def _takes_later_events(self) -> bool:
        """Whether those have gone ahead, which shows that the fault is not the receiver's."""
        return False

    async def _tell_others(self, events: Sequence[Event], fate: str) -> None:
        # Never of such a warning, or two outlets could refuse each other's for ever.
        lost = [event for event in events if event.get("code") != UNDELIVERABLE]
        for stream in dict.fromkeys(event["stream"] for event in lost):
            which = ", ".join(f"{e['type']} {e['id']}" for e in lost if e["stream"] == stream)
            message = f"{self._about['outlet']} did not take {which}, and {fate}"
            await ask_store(self._store.warn, stream, UNDELIVERABLE, message)


async def _briefly(call: Callable[[], object]) -> None:
    """A database that is away must keep the server neither from starting nor from stopping."""
    with suppress(StoreError, TimeoutError):
        await asyncio.wait_for(asyncio.to_thread(call), _STORE_SECONDS)
