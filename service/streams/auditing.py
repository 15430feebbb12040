"""Gives a stream's change its entry in the audit record."""

from collections.abc import Callable
from typing import Any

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
    profile = stream.profile
    return {**profile.settings, "state": stream.state, "baseline": profile.baseline or None}
