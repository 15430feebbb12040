"""The spans of time in which some streams page nobody. Every function blocks."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import orjson

from service.store import audit
from service.store.acting import acting
from service.store.database import Database, Session
from service.store.event_fields import iso_time
from service.store.schema import add_to_counter, counter


class Silence(NamedTuple):
    id: int
    starts: int
    ends: int
    streams: Sequence[str]
    reason: str | None
    created_by: str | None = None

    def described(self) -> dict[str, Any]:
        span = {"start": iso_time(self.starts), "end": iso_time(self.ends)}
        return {"streams": self.streams, **span, "reason": self.reason}


def read_silences(database: Database, now: int) -> list[Silence]:
    """Those that have not ended, oldest first."""
    query = "SELECT id, starts, ends, body FROM silences WHERE ends > ? ORDER BY id"
    rows = database.rows(query, (now,))
    return [Silence(row[0], row[1], row[2], **orjson.loads(row[3])) for row in rows]


def add_silence(database: Database, silence: Silence, now: int) -> Silence:
    """Gives it its id."""
    user = acting.get()
    body = orjson.dumps({"streams": silence.streams, "reason": silence.reason, "created_by": user})
    with database.write() as session:
        add_to_counter(session, "last_silence", 1)
        silence = silence._replace(id=counter(session, "last_silence"), created_by=user)
        session.execute("DELETE FROM silences WHERE ends <= ?", (now,))
        session.execute("INSERT INTO silences VALUES (?, ?, ?, ?)", (*silence[:3], body.decode()))
        _record(session, silence, ends=False)
    return silence


def end_silence(database: Database, silence_id: int, now: int) -> bool:
    """False if there is no such silence, or it has ended already."""
    found = next((each for each in read_silences(database, now) if each.id == silence_id), None)
    with database.write() as session:
        if not (found and session.execute("DELETE FROM silences WHERE id = ?", (silence_id,))):
            return False
        _record(session, found, ends=True)
    return True


def _record(session: Session, silence: Silence, *, ends: bool) -> None:
    """An entry for each name, by which it can be found."""
    terms = silence.described()
    del terms["streams"]
    what: Any = ("end_silence", terms, None) if ends else ("silence", None, terms)
    names = dict.fromkeys(silence.streams)
    acts = [audit.Act(acting.get(), what[0], n, what[1], what[2], silence.id) for n in names]
    audit.record(session, acts)
