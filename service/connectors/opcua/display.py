"""Writes streams' states to the nodes that the user has named. Nothing else is ever written."""

import math
from collections.abc import Callable
from typing import Any

from asyncua import ua

from service.connectors.opcua.config import Display
from service.connectors.opcua.session import Session, in_groups, plain
from service.connectors.pacing import ask_store
from service.store.store import Store
from service.streams.record import condition_of, read_record

# A whole number shows a condition by its place here, so the order may never change.
_CODES = ("ok", "alarm", "learning", "inactive", "degraded", "unwatched", "silent", "damaged")
_FORMS: dict[str, dict[int, Callable[[Any], object]]] = {
    # By the ids of the built-in types: Boolean, the whole numbers, Float, Double and String.
    "state": {
        1: lambda word: word == "alarm",
        **dict.fromkeys(range(2, 10), _CODES.index),
        12: str,
    },
    "deviation": dict.fromkeys((10, 11), float),
}


class Displays:
    def __init__(
        self,
        session: Session,
        wanted: dict[str, Display],
        store: Store,
        report: Callable[[str], None],
    ) -> None:
        self._session, self._store, self._report = session, store, report
        self._wanted = [
            (stream, what, text)
            for stream, display in wanted.items()
            for what, text in display
            if text is not None
        ]
        self.nodes = [session.node(text) for _, _, text in self._wanted]
        self._targets: list[tuple[str, str, Any, int]] = []
        self._shown: dict[Any, str] = {}

    async def open(self) -> None:
        kinds = map(plain, await self._session.read(self.nodes, ua.AttributeIds.DataType))
        for (stream, what, text), node, kind in zip(self._wanted, self.nodes, kinds, strict=True):
            if kind is None:
                self._report(f"the server has no variable {text}, for the {what} of {stream}")
            elif kind.NamespaceIndex or kind.Identifier not in _FORMS[what]:
                types = "String, Boolean or an integer" if what == "state" else "Float or Double"
                self._report(f"expected {text}, for the {what} of {stream}, to be {types}")
            else:
                self._targets.append((stream, what, node, kind.Identifier))
        facts = await ask_store(self._facts)
        for stream in sorted({each[0] for each in self._targets} - facts.keys()):
            self._report(f"there is no stream {stream} yet, whose state is to be written")

    async def refresh(self) -> None:
        """Those that have changed."""
        facts = await ask_store(self._facts) if self._targets else {}
        values = [
            (node, ua.Variant(_FORMS[what][kind](facts[stream][what]), ua.VariantType(kind)))
            for stream, what, node, kind in self._targets
            if stream in facts
        ]
        for some in in_groups([(n, v) for n, v in values if self._shown.get(n) != repr(v.Value)]):
            # Without a status or times, which many servers do not let a client set.
            data = [ua.DataValue(value, None) for _, value in some]
            statuses = await self._session.services.write_attributes([n for n, _ in some], data)
            for (node, value), status in zip(some, statuses, strict=True):
                if status.is_good():
                    self._shown[node] = repr(value.Value)
                else:
                    self._report(f"{node.to_string()} cannot be written: {status.name}")

    def _facts(self) -> dict[str, dict[str, Any]]:
        facts = {}
        for row in filter(None, map(self._store.stream, {each[0] for each in self._targets})):
            activity = read_record(row)[1]
            deviation = activity.present_deviation
            facts[row.name] = {
                "state": condition_of(row.state, activity),
                "deviation": math.nan if deviation is None else deviation,
            }
        return facts
