"""Gives a stream's change its entry in the audit record."""

import zlib
from collections.abc import Callable
from typing import Any

import orjson

from service.store.acting import acting
from service.store.audit import Act, Action, differing
from service.streams.loaded import LoadedStream, Outcome

Step = tuple[LoadedStream | None, Outcome]


def audited(action: Action, operation: Callable[..., Step]) -> Callable[..., Step]:
    """Call it in the task that asks, since the operation runs in another thread."""
    user = acting.get()

    def run(stream: LoadedStream | None, *more: Any) -> Step:
        if stream is not None and action == "create":  # as for nearly every batch
            return operation(stream, *more)
        before = None if stream is None else _standing(stream)
        stream, outcome = operation(stream, *more)
        if stream is None or outcome.change is None or not isinstance(outcome.answer, dict):
            return stream, outcome
        after = _standing(stream)
        if before is None:
            kind: Action = "train" if action == "train" else "create"
            outcome.change.act = Act(user, kind, stream.name, None, after)
        elif action == "delete":
            held = before | {"samples": stream.next_offset}
            outcome.change.act = Act(user, action, stream.name, held, None)
        elif any(changed := differing(before, after)) or action != "retune":
            outcome.change.act = Act(user, action, stream.name, *changed)
        return stream, outcome

    return run


def _standing(stream: LoadedStream) -> dict[str, Any]:
    """The settings that are not at their defaults, the state and the baseline's number."""
    settings = dict(stream.profile.settings)
    if "false_alarm_every" in settings:
        settings.pop("arl", None)
    if "patterns" in settings:  # a signature is long, and says nothing to a reader
        own = {name: zlib.crc32(orjson.dumps(each)) for name, each in settings["patterns"].items()}
        settings["patterns"] = [f"{name} ({checksum:08x})" for name, checksum in own.items()]
    return settings | {"state": stream.state, "baseline": stream.profile.baseline or None}
