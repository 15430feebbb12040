"""Alerts for Prometheus's Alertmanager: they fire, are repeated while they hold, and resolve."""

import asyncio
import logging
import time
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import orjson

from service.connectors.host import Host
from service.connectors.outlets import messages
from service.connectors.outlets.config import AlertmanagerConfig
from service.connectors.outlets.outlet import Outlet, attempt
from service.connectors.outlets.posting import Poster
from service.connectors.pacing import SparseLog
from service.store.changes import StoredEvent
from service.store.event_fields import iso_time
from service.store.silences import read_silences
from service.store.store import Store
from service.streams.names import NamePatterns
from service.streams.periodic import repeat
from service.streams.record import read_record
from service.streams.silencing import Cover
from service.wording import Event

log = logging.getLogger(__name__)

_LEASE = 4  # repeats for which an alert outlives this server, as with Prometheus itself
_TICK_SECONDS = 1.0
_AT_ONCE = 500
_ALARM = "alarm"
Key = tuple[str, str]  # a stream, and _ALARM or a warning's code


@dataclass
class _Alert:
    event: Event
    since: int
    is_over: bool = False


class AlertmanagerSender(Poster):
    """An alert that is over fires for `min_duration` all the same.

    Alertmanager waits before it pages, and tells nobody of an alert that has resolved by then.
    """

    def __init__(self, config: AlertmanagerConfig, dashboard: asyncio.Future[str]) -> None:
        super().__init__(config)
        self._config = config
        self._dashboard = dashboard
        self._alerts: dict[Key, _Alert] = {}
        self._turn = asyncio.Lock()

    async def send(self, event: StoredEvent) -> None:
        fields = orjson.loads(event.body)
        kind = fields.get("code", event.type)
        ended = {"clear": _ALARM, "stream_resumed": "stream_silent"}.get(kind)
        key = event.stream, ended or kind
        async with self._turn:
            if not ended:
                self._fire(key, fields)
            else:  # it may have fired before this server started
                self._alerts.setdefault(key, _Alert(fields, 0)).is_over = True
            await self._post([key])

    async def send_test(self) -> None:
        message = "this is a test, and nothing is wrong"
        self._fire(("test", "test"), _warning("test", "test", message))
        await self._post([("test", "test")])

    async def repeat_open(self, store: Store) -> None:
        """The store says what is open, so a restart or a deleted stream leaves nothing amiss."""
        async with self._turn:
            holding = await asyncio.to_thread(lambda: dict(_holding(store, self._config)))
            for key, alert in self._alerts.items():
                alert.is_over = key not in holding
            for key, event in holding.items():
                self._alerts.setdefault(key, _Alert(event, time.time_ns()))
            await self._post(list(self._alerts))

    async def resolve_due(self) -> None:
        async with self._turn:
            now = time.time_ns()
            await self._post([key for key, each in self._alerts.items() if self._is_due(each, now)])

    def _fire(self, key: Key, event: Event) -> None:
        self._alerts[key] = _Alert(event, time.time_ns())

    def _is_due(self, alert: _Alert, now: int) -> bool:
        return alert.is_over and now >= alert.since + self._config.min_duration * 1e9

    async def _post(self, keys: list[Key]) -> None:
        url = self._config.url.get_secret_value().rstrip("/").removesuffix("/api/v2/alerts")
        address, now = await asyncio.shield(self._dashboard), time.time_ns()
        for start in range(0, len(keys), _AT_ONCE):
            some = keys[start : start + _AT_ONCE]
            body = orjson.dumps([self._described(key, address, now) for key in some])
            await self.post(f"{url}/api/v2/alerts", body, {})
            for key in some:
                if self._is_due(self._alerts[key], now):
                    del self._alerts[key]

    def _described(self, key: Key, address: str, now: int) -> dict[str, Any]:
        (stream, kind), alert = key, self._alerts[key]
        labels = {"alertname": "SubspaceCusumAlarm", "severity": "critical"}
        if kind != _ALARM:
            labels = {"alertname": "SubspaceCusumWarning", "severity": "warning", "code": kind}
        lease = 0 if self._is_due(alert, now) else round(_LEASE * self._config.repeat * 1e9)
        return {
            "labels": labels
            | self._config.labels
            | alert.event.get("labels", {})
            | {"stream": stream},
            "annotations": {
                "summary": messages.headline(alert.event),
                "description": messages.details(alert.event),
            },
            # By this server's clock, since the data's own may lie years back.
            "startsAt": iso_time(alert.since or now),
            "endsAt": iso_time(now + lease),
            "generatorURL": messages.link(alert.event, address),
        }


def _holding(store: Store, config: AlertmanagerConfig) -> Iterator[tuple[Key, Event]]:
    """Open alarms, and streams that are silent or damaged. Blocks."""
    now = time.time_ns()
    silenced = Cover([] if config.silenced else read_silences(store.database, now), now)
    wanted = NamePatterns(config.streams)

    def is_wanted(name: str) -> bool:
        return name in wanted and name not in silenced

    after = ""
    while _ALARM in config.types and (
        rows := store.streams(after=after, limit=_AT_ONCE, state="alarm")[0]
    ):
        after, names = rows[-1].name, [row.name for row in rows if is_wanted(row.name)]
        for name, body in store.newest_events(names, "alarm").items():
            if config.takes_labels((alarm := orjson.loads(body)).get("labels", {})):
                yield (name, _ALARM), alarm
    for flag in ("silent", "damaged"):
        if (code := f"stream_{flag}") in config.warnings or "warning" in config.types:
            for name in filter(is_wanted, store.flagged_names(flag)):
                labels = read_record(row)[0].labels if (row := store.stream(name)) else {}
                if config.takes_labels(labels):
                    yield (
                        (name, code),
                        _warning(name, code, f"it is still {flag}") | {"labels": labels},
                    )


def _warning(stream: str, code: str, message: str) -> dict[str, Any]:
    now = iso_time(time.time_ns())
    return {"stream": stream, "type": "warning", "time": now, "code": code, "message": message}


class RepeatingOutlet(Outlet):
    _config: AlertmanagerConfig
    _sender: AlertmanagerSender

    async def start(self) -> None:
        await super().start()
        config, sender, warnings, due = self._config, self._sender, SparseLog(log), 0.0

        async def keep_alerts_current() -> None:
            nonlocal due
            repeats = time.monotonic() >= due
            work = partial(sender.repeat_open, self._store) if repeats else sender.resolve_due
            if failure := await attempt(work, config.timeout):
                self._count["failed"].inc()
                warnings.warn("delivery failed", cause=str(failure), **self._about)
            elif repeats:
                due = time.monotonic() + config.repeat

        self._tasks.append(repeat(keep_alerts_current, min(_TICK_SECONDS, config.repeat)))


def connectors(config: AlertmanagerConfig, host: Host) -> Iterator[Outlet]:
    sender = AlertmanagerSender(config, host.dashboard)
    yield RepeatingOutlet(f"alertmanager/{config.name}", config, sender, host)
