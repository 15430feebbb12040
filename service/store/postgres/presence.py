"""One server's standing connection: it hears of new events, and holds the server's locks.

PostgreSQL frees a lock when its holder's connection ends, and that is all that anyone here knows
of who is alive.
"""

import json
import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from enum import IntEnum
from typing import Any

from service.store.database import CannotOpenError, StoreError
from service.store.postgres.connections import Connection
from service.store.postgres.database import CHANNEL, PostgresDatabase

log = logging.getLogger(__name__)

_ROUND_SECONDS = 0.2
# A server that is cut off gives up the lead before PostgreSQL offers it to another.
_ANSWER_SECONDS = 10
_SESSION_SECONDS = 20
# For the connection of a server that was killed just now to end.
_PATIENCE_SECONDS = 1.0
_DOOR_SECONDS = 300


class _Lock(IntEnum):
    """The second key of an advisory lock. The first is the tables', so schemas stay apart."""

    DOOR = 1  # held to come or go
    PRESENT = 2  # shared by the servers
    LEAD = 3


class Presence:
    """Servers with equal `terms` share the database; with None, a server needs it to itself."""

    def __init__(self, database: PostgresDatabase, terms: dict[str, Any] | None) -> None:
        # Differs for each spell in which this server, and no other, has the lead.
        self.lead: object | None = None
        self.why_absent: str | None = None
        self.database_id: str = database.rows("SELECT id FROM deployment")[0][0]
        self._database = database
        self._terms = terms
        self._stopping = threading.Event()
        self._connection: Connection | None = None
        self._come(patience=_PATIENCE_SECONDS)
        self._thread = threading.Thread(target=self._stay, name="presence", daemon=True)
        self._thread.start()

    @contextmanager
    def leaving(self) -> Iterator[bool]:
        """Says whether this is the last server. If so, none can come until the block ends."""
        self._stopping.set()
        self._thread.join()
        is_last = False
        try:
            if self._connection is not None:
                with suppress(StoreError):
                    self._ask(f"SET idle_session_timeout = '{_DOOR_SECONDS}s'")
                    self._lock("pg_advisory_lock", _Lock.DOOR)
                    is_last = self._lock("pg_try_advisory_lock", _Lock.PRESENT)
                    # At once, since a server that leaves next must not count this one.
                    if not is_last:
                        self._lock("pg_advisory_unlock_shared", _Lock.PRESENT)
            yield is_last
        finally:
            self._disconnect()

    def close(self) -> None:
        with self.leaving():
            pass

    def _come(self, patience: float = 0) -> None:
        self._connection = self._database.connections.connect()
        try:
            self._ask(f"SET idle_session_timeout = '{_SESSION_SECONDS}s'; SET lock_timeout = 0")
            self._lock("pg_advisory_lock", _Lock.DOOR, _DOOR_SECONDS)
            deadline = time.monotonic() + patience
            while conflict := self._take_place():
                if time.monotonic() >= deadline:
                    raise CannotOpenError(conflict)
                time.sleep(0.05)
            self._lock("pg_advisory_unlock", _Lock.DOOR)
            self._ask(f"LISTEN {CHANNEL}")
            self._seek_lead()
        except BaseException:
            self._disconnect()
            raise

    def _take_place(self) -> str | None:
        """Or say what stands in the way."""
        is_alone = self._lock("pg_try_advisory_lock", _Lock.PRESENT)
        if is_alone:
            self._ask("UPDATE deployment SET terms = $1", json.dumps(self._terms))
        elif conflict := _conflict(
            self._terms, json.loads(self._ask("SELECT terms FROM deployment"))
        ):
            return conflict
        self._lock("pg_advisory_lock_shared", _Lock.PRESENT)
        if is_alone:
            self._lock("pg_advisory_unlock", _Lock.PRESENT)
        return None

    def _stay(self) -> None:
        while not self._stopping.is_set():
            try:
                if self._connection is None:
                    self._come()
                    self.why_absent = None
                    log.info("connected to the database again")
                    # Nobody was listening in between.
                    self._database.wake_listeners()
                self._attend()
            except StoreError as error:
                self._disconnect()
                if self.why_absent is None:
                    log.error("lost the database", extra={"cause": str(error)})
                self.why_absent = f"not connected to the database: {error}"
                self._stopping.wait(_ROUND_SECONDS)

    def _attend(self) -> None:
        assert self._connection is not None
        with self._database.connections.guard(self._connection, _ANSWER_SECONDS):
            for _ in self._connection.notifies(timeout=_ROUND_SECONDS):
                self._database.wake_listeners()
        # Either statement also shows that the connection, and so each lock, is still there.
        if self.lead is None:
            self._seek_lead()
        else:
            self._ask("SELECT 1")

    def _seek_lead(self) -> None:
        if self._lock("pg_try_advisory_lock", _Lock.LEAD):
            self.lead = object()

    def _disconnect(self) -> None:
        self.lead = None
        if self._connection is not None:
            self._connection.close()
            self._connection = None

    def _lock(self, function: str, lock: _Lock, seconds: float = _ANSWER_SECONDS) -> bool:
        sql = f"SELECT {function}('deployment'::regclass::oid::int, {lock:d})"
        return bool(self._ask(sql, seconds=seconds))

    def _ask(self, sql: str, *parameters: Any, seconds: float = _ANSWER_SECONDS) -> Any:
        assert self._connection is not None
        with self._database.connections.guard(self._connection, seconds):
            cursor = self._connection.execute(sql, parameters or None)
            return cursor.fetchall()[0][0] if cursor.description else None


def _conflict(ours: dict[str, Any] | None, theirs: dict[str, Any] | None) -> str | None:
    if ours is None or theirs is None:
        return (
            "another server is using this database; stop it first, or give --ray to every server. "
            f"One whose machine has vanished counts for {_SESSION_SECONDS} s more"
        )
    differences = [
        f"{name} is {theirs.get(name)} there and {ours.get(name)} here"
        for name in sorted(ours.keys() | theirs.keys())
        if ours.get(name) != theirs.get(name)
    ]
    if differences:
        return (
            f"the front ends that use this database must agree, but {', '.join(differences)}; "
            "to change that, stop them all first"
        )
    return None
