"""Messages to people through Apprise. Events that come close together share one."""

import asyncio
import logging
import re
import time
from collections.abc import Iterator
from contextlib import aclosing, suppress
from functools import partial
from typing import Any

import apprise
import orjson
from apprise.conversion import convert_between

from service.connectors.host import Host
from service.connectors.outlets.apprise_urls import recipients_at
from service.connectors.outlets.config import NotifyConfig
from service.connectors.outlets.messages import Digest
from service.connectors.outlets.outlet import (
    DeliveryError,
    Outlet,
    RefusedError,
    SuspectError,
    attempt,
)
from service.connectors.pacing import ask_store
from service.store.changes import StoredEvent
from service.store.store import Selection

# In units of group_wait: the longest wait, and the calm after which it is short again.
_LONGEST_WAIT, _CALM = 30, 15
_LOOKED_AHEAD = 1000
_TONES = {"alarm": "failure", "warning": "warning", "clear": "success", "ready": "info"}
# Apprise tells why it failed only in its log: an HTTP status, or an SMTP server's reply.
_HTTP_STATUS = re.compile(r"error=(\d{3})\b")
_SMTP_REPLY = re.compile(r"(?:Socket Exception: (?:\{.*?: )?\(|was refused: )(\d{3})\b")
_REFUSALS = {"400", "413", "414", "415", "422"}
_OUTAGES = {"401", "403", "404", "408", "429", "502", "503", "504"}
_MARKUP_ROOM = 16  # for what joins a title to a body


def senders_for(config: NotifyConfig, dashboard: asyncio.Future[str]) -> dict[str, "AppriseSender"]:
    """By recipient, so that none waits for another, or gets a message again for its sake."""
    services = recipients_at(config.url)
    return {name: AppriseSender(config, each, dashboard) for name, each in services.items()}


class AppriseSender:
    """`dashboard` gives the address that links begin with."""

    def __init__(
        self, config: NotifyConfig, service: apprise.Apprise, dashboard: asyncio.Future[str]
    ) -> None:
        self.address = config.url.get_secret_value().partition("://")[0] + "://"
        self._service = service
        self._timeout = config.timeout
        self._dashboard = dashboard

    async def send(self, event: StoredEvent) -> None:
        (digest := Digest()).add(orjson.loads(event.body))
        await self.send_digest(digest)

    async def send_digest(self, digest: Digest) -> None:
        tone = next(tone for kind, tone in _TONES.items() if digest.counts[kind])
        plugin: Any = self._service[0]
        title, room = digest.title(), plugin.body_maxlen
        if plugin.title_maxlen > 0:
            title = title[: plugin.title_maxlen]
        if plugin.title_maxlen <= 0 or plugin.overflow_amalgamate_title:
            title = title[: room // 2]
            room -= len(title) + _MARKUP_ROOM

        def fits(body: str) -> bool:
            lines, form = plugin.body_max_line_count, plugin.resolve_format("text")
            as_sent = convert_between("text", form, body)  # type: ignore[no-untyped-call]
            return len(as_sent) <= room and not 0 < lines <= body.count("\n")

        body = digest.body(await asyncio.shield(self._dashboard), fits)
        await self._notify(title, body or "See the dashboard.", tone)

    async def send_test(self) -> None:
        body = f"Alarms will arrive here. Nothing is wrong.\n{await self._dashboard}/"
        await self._notify("Test message from subspace-cusum", body, "info")

    async def close(self) -> None:
        """Apprise keeps no connection."""

    async def _notify(self, title: str, body: str, tone: str) -> None:
        causes, details = list[str](), list[str]()

        def note(entry: Any, _: object) -> None:
            # What it logs in detail may quote a secret, and so goes no further.
            details.append(str(entry.message))
            if logging.getLevelName(entry.level) >= logging.WARNING:
                causes.append(details[-1])

        result = await asyncio.to_thread(
            self._service.notify,
            body,
            title,
            tone,
            "text",
            timeout=self._timeout,
            log_callback=note,
            log_level=logging.DEBUG,
        )
        if not result:
            raise _failure(" ".join(causes), " ".join(details))


def _failure(cause: str, details: str) -> DeliveryError:
    said = cause[:300] or "Apprise gave no reason"
    if "onnection error" in cause:
        return DeliveryError(said)
    if reply := _SMTP_REPLY.search(details):
        return (RefusedError if reply[1] >= "550" else SuspectError)(f"{said} Reply {reply[1]}.")
    status = found[1] if (found := _HTTP_STATUS.search(cause)) else ""
    if status in _OUTAGES:
        return DeliveryError(said)
    return (RefusedError if status in _REFUSALS else SuspectError)(said)


class GroupingOutlet(Outlet):
    """Waits a moment for more after an event, and ever longer while they keep coming."""

    _config: NotifyConfig
    _sender: AppriseSender

    async def _follow(self, start: int) -> None:
        shortest = wait = self._config.group_wait
        self._seen, sent_at = start, -float("inf")
        while True:
            digest = Digest()
            with suppress(TimeoutError):
                async with (
                    aclosing(self._feed.follow(Selection(), self._seen)) as pages,
                    asyncio.timeout(None) as window,
                ):
                    async for events in pages:
                        for event in events:
                            if wanted := await self._to_send(event):
                                digest.add(orjson.loads(wanted.body))
                            self._seen = event.id
                        if not digest.shown:
                            self._cursor.move_to(self._seen)
                        elif window.when() is None:
                            in_storm = time.monotonic() - sent_at < _CALM * shortest
                            wait = min(2 * wait, _LONGEST_WAIT * shortest) if in_storm else shortest
                            window.reschedule(asyncio.get_running_loop().time() + wait)
            await self._deliver(self._seen, partial(self._sender.send_digest, digest), digest.shown)
            self._cursor.move_to(self._seen)
            sent_at = time.monotonic()

    async def _takes_later_events(self) -> bool:
        read = partial(self._store.events, Selection(), after=self._seen, limit=_LOOKED_AHEAD)
        events = (await ask_store(read)).events
        later = Digest()
        for event in events:
            if wanted := await self._to_send(event):
                later.add(orjson.loads(wanted.body))
        send = partial(self._sender.send_digest, later)
        if not later.shown or await attempt(send, self._config.timeout):
            return False
        self._seen = events[-1].id
        return True


def connectors(config: NotifyConfig, host: Host) -> Iterator[Outlet]:
    for recipient, sender in senders_for(config, host.dashboard).items():
        yield GroupingOutlet(f"notify/{config.name}", config, sender, host, recipient)
