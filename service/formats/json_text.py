"""Parsing JSON and NDJSON piece by piece, so that neither memory nor the GIL is held for long."""

import re
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import orjson

from detector_core.arrays import Integers
from service.formats.errors import FormatError, shown
from service.formats.options import DecodeLimits
from service.formats.source import CHUNK_BYTES

_STRING = rb'"(?:[^"\\\n]++|\\.)*+"?'
_STRING_OR_COMMENT = re.compile(
    rb"(" + _STRING + rb")|(?://|#|```)[^\n]*|/\*(?:[^*]++|\*(?!/))*+(?:\*/)?"
)
# What Python and JavaScript write, though JSON does not allow it.
_STRING_OR_SLIP = re.compile(
    rb"(" + _STRING + rb")|(-?\bNaN\b)|(,(?=\s*+[\]}]))|\bInfinity\b", re.IGNORECASE
)
_BETWEEN_VALUES = b" \t\n,\x1e"
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
# Reopens an array that was cut after an element. The null is dropped again.
_REOPEN = b"[null"


def parse_values(texts: Iterable[str], limits: DecodeLimits) -> Iterator[list[Any]]:
    """Lists of top-level values as they arrive. A long array comes as several shorter ones."""
    parser = _Parser(limits)
    pending: list[bytes] = []
    size = scanned = commas = 0
    for text in texts:
        pending.append(text.encode())
        size += len(pending[-1])
        # A time or an excluded field may go with each value.
        commas += pending[-1].count(b",")
        limits.check_values(commas // 2)
        # One huge value is scanned again only when it has grown severalfold.
        if size <= 4 * CHUNK_BYTES or size >= 4 * scanned:
            values, rest = parser.take(b"".join(pending))
            pending, size, scanned = [rest], len(rest), len(rest)
            if values:
                yield values
    values, rest = parser.take(b"".join(pending))
    if values:
        yield values
    parser.finish(rest)


def parse_value(text: str, limits: DecodeLimits) -> Any:
    """One whole value."""
    plain = _without_comments(text.encode())
    _closings(plain, limits.max_depth)
    return _Parser(limits).parse(plain, nan_is_null=False)


class _Parser:
    def __init__(self, limits: DecodeLimits) -> None:
        self._limits = limits
        self._line = 1
        self._reopened = False

    def take(self, raw: bytes) -> tuple[list[Any], bytes]:
        """The values that are complete, and the text that is left."""
        text = _without_comments(raw)
        ends, depths = _closings(text, self._limits.max_depth)
        values, start = [], 0
        for end in ends[depths <= 0].tolist():
            values.append(self.parse(text[start:end]))
            start = end
        rest = raw[start:]
        inner = ends[(depths == 1) & (ends > start)]
        if len(inner) and text[start : inner[0]].lstrip(_BETWEEN_VALUES).startswith(b"["):
            values.append(self.parse(text[start : inner[-1]] + b"]"))
            rest, self._reopened = _REOPEN + raw[inner[-1] :], True
        return [value for value in values if value != []], rest

    def finish(self, rest: bytes) -> None:
        text = _without_comments(rest)
        if text.strip(_BETWEEN_VALUES):
            self._line += text.rstrip().count(b"\n")
            raise FormatError(
                "malformed",
                f"line {self._line}: the JSON is cut short or has stray text at its end, "
                f"{shown(rest.rstrip()[-30:].removeprefix(_REOPEN).decode(errors='replace'))}",
            )

    def parse(self, text: bytes, nan_is_null: bool = True) -> Any:
        value_text = text.lstrip(_BETWEEN_VALUES)
        try:
            value = orjson.loads(value_text)
        except orjson.JSONDecodeError:
            self._line += text.count(b"\n", 0, len(text) - len(value_text))
            text = value_text
            value = self._parse_forgivingly(text, nan_is_null)
        self._line += text.count(b"\n")
        if self._reopened:
            self._reopened = False
            del value[0]
        return value

    def _parse_forgivingly(self, text: bytes, nan_is_null: bool) -> Any:
        def mend(match: re.Match[bytes]) -> bytes:
            if match.lastindex is None or (match[2] and not nan_is_null):
                line = self._line + text.count(b"\n", 0, match.start())
                got = match[0].decode()
                raise FormatError("bad_value", f"line {line}: expected a finite number, got {got}")
            return (match[0], b"null", b" ")[match.lastindex - 1]

        try:
            return orjson.loads(_STRING_OR_SLIP.sub(mend, text))
        except orjson.JSONDecodeError as error:
            near = shown(error.doc[max(error.pos - 15, 0) : error.pos + 15])
            raise FormatError(
                "bad_value" if "infinity" in error.msg else "malformed",
                f"line {self._line + error.lineno - 1}: expected JSON, but {error.msg} near {near}",
            ) from None


def _without_comments(text: bytes) -> bytes:
    """The text with its comments blanked, and everything else where it was."""
    if not any(mark in text for mark in (b"//", b"/*", b"#", b"```")):
        return text
    return _STRING_OR_COMMENT.sub(lambda match: match[1] or re.sub(rb".", b" ", match[0]), text)


def _closings(text: bytes, max_depth: int) -> tuple[Integers, Integers]:
    """The position after each outer closing bracket, and the depth that it leaves."""
    if b"\\" in text:
        text = text.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    codes = np.frombuffer(text, np.uint8)
    ends, depths = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    depth = quotes_before = 0
    for start in range(0, len(codes), CHUNK_BYTES):
        part = codes[start : start + CHUNK_BYTES]
        # [ and { differ in one bit, as do ] and }.
        folded = part | 0x20
        brackets = np.flatnonzero((folded == ord("{")) | (folded == ord("}")))
        quotes = np.flatnonzero(part == ord('"'))
        brackets = brackets[(np.searchsorted(quotes, brackets) + quotes_before) % 2 == 0]
        quotes_before += len(quotes)
        if not len(brackets):
            continue
        steps = _STEPS[part[brackets]]
        levels = depth + np.cumsum(steps, dtype=np.int64)
        if levels.max() > max_depth:
            raise FormatError("too_large", f"expected JSON nested at most {max_depth} deep")
        depth = int(levels[-1])
        outer = (steps < 0) & (levels <= 1)
        ends.append(brackets[outer] + start + 1)
        depths.append(levels[outer])
    return np.concatenate(ends), np.concatenate(depths)
