"""Says what a configuration would do to the stored streams. It writes and locks nothing."""

import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import orjson

import detector_core
from detector_core import Settings
from detector_core.settings import Part, invalidated
from service.problems import ProblemError, explain
from service.runtime.config import ServerConfig
from service.store import baselines
from service.store.sqlite import FILE_NAME, read_only
from service.streams import configured, templates
from service.streams.channels import with_settled_channels
from service.streams.limits import check_limits
from service.streams.record import Profile
from service.streams.versions import suiting_baseline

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
                    outcome = _outcome(rows, key, state, profile, changes, config)
                    yield f"{name}: {differences}; {outcome}", False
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
    if profile.rate_inferred and changes.get("sample_rate") is None:
        changes.pop("sample_rate", None)
    return changes


def _differences(profile: Profile, changes: dict[str, Any]) -> str:
    held = Settings.model_validate(profile.settings)
    before, after = (each.model_dump(mode="json") for each in (held, held.changed(**changes)))
    return ", ".join(
        f"{name} {json.dumps(before[name]):.200} -> {json.dumps(after[name]):.200}"
        for name in before
        if before[name] != after[name] and not (name == "arl" and after["false_alarm_every"])
    )


def _outcome(
    rows: Query,
    key: int,
    state: str,
    profile: Profile,
    changes: dict[str, Any],
    config: ServerConfig,
) -> str:
    detector = detector_core.Detector.restore(
        rows("SELECT detector FROM snapshots WHERE stream = ?", key)[0][0]
    )
    before, was_learning = detector.settings, detector.state == "learning"
    detector.retune(
        **{name: v for name, v in changes.items() if name != "channels" or v is not None}
    )
    check_limits(with_settled_channels(detector.settings, profile.channel_names), config)
    if detector.settings.noise_power is not None:
        return "it needs no baseline"
    if state == "learning" and not profile.set_aside:
        return "its warm-up goes on"
    stays = not was_learning or invalidated(before, detector.settings) < Part.BASELINE
    if detector.state != "learning" or (was_learning and stays and state != "learning"):
        return "it keeps its baseline"
    if profile.baseline:
        reader = _Reader(rows)
        if found := suiting_baseline(reader, key, profile, detector):
            return f"baseline {found[0].number} would be put back in force"
        kept = baselines.listed(reader, key)
        if any(each.number == profile.baseline and each.kept_bytes for each in kept):
            return f"baseline {profile.baseline} would be refitted from its rows"
    return "it would be UNWATCHED during a new warm-up, since it keeps no rows to refit from"
