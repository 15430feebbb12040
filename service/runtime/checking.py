"""Says what a configuration would do to the stored streams. It writes and locks nothing."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import orjson

import detector_core
from detector_core import Settings
from service.problems import ProblemError, explain
from service.runtime.config import ServerConfig
from service.store.sqlite import FILE_NAME, read_only
from service.streams import configured, templates
from service.streams.consequences import fate_of_baseline
from service.streams.limits import check_limits
from service.streams.record import Profile

Query = Callable[..., list[tuple[Any, ...]]]


class _Reader(NamedTuple):
    query: Query

    def rows(self, sql: str, parameters: Sequence[Any] = ()) -> list[tuple[Any, ...]]:
        return self.query(sql, *parameters)


def check(config: ServerConfig) -> Iterator[tuple[str, bool]]:
    """A line for each stream that would change, and whether that is refused."""
    declared = {n: own for n, own in config.streams.items() if not templates.is_template(n)}
    with _opened(config) as rows:
        stored = "SELECT name, key, state, profile FROM streams JOIN snapshots ON stream = key"
        for name, key, state, text in rows(f"{stored} WHERE name IS NOT NULL ORDER BY name"):
            wanted = declared.pop(name, None)
            try:
                profile = Profile(**orjson.loads(text))
                changes = _changes(name, profile, wanted, config)
                if differences := changes and _differences(profile, changes):
                    ((saved,),) = rows("SELECT detector FROM snapshots WHERE stream = ?", key)
                    stream = key, state, profile, detector_core.Detector.restore(saved)
                    fate = fate_of_baseline(_Reader(rows), *stream, changes, config)
                    yield f"{name}: {differences}; {fate}", False
            except (ProblemError, ValueError, TypeError) as error:
                yield f"{name}: cannot be changed so: {_cause(error)}", True
    for name, settings in declared.items():
        try:
            check_limits(settings, config)
            yield f"{name}: would be created", False
        except ProblemError as problem:
            yield f"{name}: cannot be created: {problem.detail}", True


def _cause(error: Exception) -> str:
    return explain(error) if isinstance(error, ValueError) else str(error)


def _opened(config: ServerConfig) -> AbstractContextManager[Query]:
    if config.database is not None:
        from service.store.postgres import database

        return database.read_only(config.database.get_secret_value())
    path = config.data_dir / FILE_NAME
    return read_only(path) if path.is_file() else nullcontext(lambda *_: [])


def _changes(
    name: str, profile: Profile, wanted: Settings | None, config: ServerConfig
) -> dict[str, Any]:
    if wanted is None:
        now = templates.inherited(name, config.streams)
        changes = configured.inherited_changes(profile, now) if now else {}
    elif configured.has_settings(profile, profile.channel_names, wanted):
        return {}
    else:
        changes = wanted.as_changes()
    return configured.keeping_findings(profile, changes)


def _differences(profile: Profile, changes: dict[str, Any]) -> str:
    held = Settings.model_validate(profile.settings)
    before, after = (each.model_dump(mode="json") for each in (held, held.changed(**changes)))
    return ", ".join(
        f"{name} {json.dumps(before[name]):.200} -> {json.dumps(after[name]):.200}"
        for name in before
        if before[name] != after[name] and not (name == "arl" and after["false_alarm_every"])
    )
