"""What connectors must know again after a restart. Both functions block."""

from typing import Any

import orjson

from service.store.database import Database, storable


def read_memos(database: Database, prefix: str) -> dict[str, Any]:
    """Those whose names start with the prefix, by the rest of their names."""
    rows = database.rows("SELECT name, body FROM memos", ())
    return {
        name.removeprefix(prefix): orjson.loads(body)
        for name, body in rows
        if name.startswith(prefix)
    }


def save_memos(database: Database, memos: dict[str, Any]) -> None:
    with database.write() as session:
        session.execute_many(
            "INSERT INTO memos (name, body) VALUES (?, ?)"
            " ON CONFLICT (name) DO UPDATE SET body = excluded.body",
            sorted((storable(name), orjson.dumps(memo).decode()) for name, memo in memos.items()),
        )
