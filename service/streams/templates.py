"""Settings that the configuration gives to every stream whose name matches a pattern."""

from collections.abc import Mapping
from typing import Any

from detector_core import Settings
from service.problems import ProblemError, explain
from service.streams.names import matches

_FALSE_ALARM_RATE = {"arl", "false_alarm_every"}
_BY_NAME = {"labels", "per_channel"}


def is_template(name: str) -> bool:
    return "*" in name


def as_given(settings: Settings) -> dict[str, Any]:
    return settings.model_dump(mode="json", exclude_unset=True)


def overlaid(below: Mapping[str, Any], above: Mapping[str, Any]) -> dict[str, Any]:
    """Either way of giving the false-alarm rate replaces the other. Entries by name add up."""
    given = {name: value for name, value in above.items() if value is not None or name not in below}
    replaced = any(given.get(name) is not None for name in _FALSE_ALARM_RATE)
    dropped = _FALSE_ALARM_RATE if replaced else ()
    for name in _BY_NAME & given.keys() & below.keys():
        if isinstance(given[name], dict) and isinstance(below[name], dict):
            given[name] = below[name] | given[name]
    return {name: value for name, value in below.items() if name not in dropped} | given


def inherited(name: str, tables: Mapping[str, Settings]) -> dict[str, Any]:
    """What the matching patterns give this stream. A later one overrides an earlier."""
    found: dict[str, Any] = {}
    for pattern, settings in tables.items():
        if is_template(pattern) and matches(name, [pattern]):
            found = overlaid(found, as_given(settings))
    return found


def combined(below: Mapping[str, Any], above: Mapping[str, Any]) -> Settings:
    try:
        return Settings.model_validate(overlaid(below, above))
    except ValueError as error:
        raise ProblemError("invalid_settings", explain(error)) from error
