"""Runs the configured connectors. Only one process of those that share a database may."""

from collections.abc import AsyncIterator, Iterator
from contextlib import AsyncExitStack, asynccontextmanager
from importlib import import_module
from types import ModuleType
from typing import Any

from service.connectors.config import KINDS, ConnectorOptions
from service.connectors.host import Host, Link
from service.connectors.tables import as_list
from service.formats import Batch
from service.problems import ProblemError


class Connectors:
    def __init__(self, config: ConnectorOptions, host: Host) -> None:
        self._config, self._host = config, host
        self._links: list[Link] = []

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """May be left and entered again. Leave it before the streams and the feed stop."""
        async with AsyncExitStack() as stack:
            stack.callback(self._links.clear)
            for module, table in self._configured():
                for connector in module.connectors(table, self._host):
                    await connector.start()
                    stack.push_async_callback(connector.stop)
                    self._links.append(connector.link)
            # Only now, so that a server which runs no connector reports none as down.
            for kind in KINDS.values() if self._links else ():
                self._host.metrics(kind.metrics)
            yield

    def described(self) -> dict[str, Any]:
        standing_by = not self._links and any(getattr(self._config, key) for key in KINDS)
        return {"connectors": [each.described() for each in self._links], "standby": standing_by}

    async def history(self, stream: str, times: range) -> Batch:
        """A stream's rows from the history that its source keeps."""
        failures = []
        for module, table in self._configured():
            try:
                if hasattr(module, "history"):
                    found: Batch | None = await module.history(table, self._host, stream, times)
                    if found is not None:
                        return found
            except ProblemError as problem:  # the stream may yet be another's
                failures.append(problem)
        none = f"no connector whose source keeps history, such as [[opcua]], feeds {stream!r}"
        raise failures[0] if failures else ProblemError("no_history", none)

    def _configured(self) -> Iterator[tuple[ModuleType, Any]]:
        for key, kind in KINDS.items():
            for table in as_list(getattr(self._config, key) or ()):
                yield import_module(f"service.connectors.{kind.module}"), table
