"""The flags of settings that map names to values. Each also takes the setting's own JSON."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from service.cli.failure import CommandError
from service.cli.pattern_files import load_patterns
from service.wording import names_in

_FIELD = re.compile(r"(?:^|[,\s]+)(\w+)\s*=")
_CHANNEL = re.compile(r"(.+?):\s*(\w+\s*=.*)", re.DOTALL)
_COMPARISON = re.compile(r"(.+?)\s*(>|<|==?)(?!=)\s*(.+)", re.DOTALL)


class NamedFlag(NamedTuple):
    metavar: str
    how: str
    read: Callable[[str], dict[str, Any]]


def _expected(flag: str, example: str, text: str) -> CommandError:
    return CommandError(f"--{flag}: expected {example}; got {text!r}")


def _number_or_text(text: str) -> float | str:
    with suppress(ValueError):
        return float(text)
    return text.strip()


def _sensor(text: str) -> dict[str, Any]:
    name, equals, channels = text.partition("=")
    if not equals:
        raise _expected("sensors", "a name and its channels, as in pump=x,y", text)
    return {name.strip(): names_in(channels)}


def _pairs(text: str) -> dict[str, str]:
    _, *parts = _FIELD.split(text)
    return {name: value.strip() for name, value in zip(parts[::2], parts[1::2], strict=True)}


def _labels(text: str) -> dict[str, Any]:
    if not _FIELD.match(text):
        raise _expected("labels", "a name and a value, as in site=north", text)
    return _pairs(text)


def _fault_orders(text: str) -> dict[str, Any]:
    pairs = [each.rpartition("=") for each in names_in(text)]
    if not all(name.strip() for name, _, _ in pairs):
        raise _expected("fault-orders", "a name and an order, as in 'outer race=3.585'", text)
    return {name.strip(): _number_or_text(order) for name, _, order in pairs}


def _channel(text: str) -> dict[str, Any]:
    if not (found := _CHANNEL.fullmatch(text)):
        raise _expected(
            "per-channel", "a channel and its fields, as in flow:unit=l/s,watch=fall", text
        )
    own: dict[str, Any] = {}
    for name, value in _pairs(found[2]).items():
        if name == "valid":
            ends = re.split(r"\.\.|,", value.strip("[]"))
            own[name] = [_number_or_text(end) if end.strip() else None for end in ends]
        else:
            own[name] = value if name == "unit" else _number_or_text(value)
    return {found[1].strip(): own}


def _condition(text: str) -> dict[str, Any]:
    if not (found := _COMPARISON.fullmatch(text)) or found[1].endswith(tuple("<>!=")):
        raise _expected(
            "active-when", "'running>0.5', 'level<2' or mode=AUTO,MANUAL, in quotes", text
        )
    if found[2] in "<>":
        test: dict[str, Any] = {"above" if found[2] == ">" else "below": _number_or_text(found[3])}
    else:
        test = {"equals": list(map(_number_or_text, names_in(found[3])))}
    return {"channel": found[1].strip(), **test}


NAMED_FLAGS = {
    "sensors": NamedFlag("NAME=A,B,...", "Repeat the flag for each sensor.", _sensor),
    "patterns": NamedFlag(
        "FILE", "A file that remember saved.", lambda text: load_patterns(Path(text))
    ),
    "per_channel": NamedFlag(
        "NAME:FIELD=VALUE,...", "As in 'temp*:unit=°C,valid=-40..150'.", _channel
    ),
    "active_when": NamedFlag("TEST", "As in 'running>0.5', or mode=AUTO,MANUAL.", _condition),
    "fault_orders": NamedFlag("NAME=ORDER,...", "As in 'outer race=3.585'.", _fault_orders),
    "labels": NamedFlag("NAME=VALUE", "Repeat the flag for each.", _labels),
}


def read_named(setting: str, texts: list[str]) -> dict[str, Any]:
    """What the flag's occurrences say together."""
    flag, merged = setting.replace("_", "-"), dict[str, Any]()
    for text in texts:
        try:
            given = json.loads(text) if text.startswith("{") else NAMED_FLAGS[setting].read(text)
        except json.JSONDecodeError as error:
            raise CommandError(f"--{flag}: it begins like JSON, but is none: {error}") from None
        for name, value in given.items():
            held = merged.setdefault(name, value)
            adds = setting == "per_channel" and type(held) is type(value) is dict
            if adds and held | value == value | held:
                merged[name] = held | value
            elif held != value:
                raise CommandError(f"--{flag} gives {name!r} twice; give each name once")
    return merged
