"""Parsing JSON and NDJSON piece by piece, so that neither memory nor the GIL is held for long."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
import orjson

from detector_core.numerics.arrays import Integers
from service.formats.context import DecodeContext
from service.formats.errors import FormatError, shown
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
_BLANK = bytes(byte if byte == ord("\n") else ord(" ") for byte in range(256))
_STEPS = np.zeros(256, np.int8)
_STEPS[list(b"[{")], _STEPS[list(b"]}")] = 1, -1
# Reopens an array that was cut after an element. The null is dropped again.
_REOPEN = b"[null"
_LONG = 4 * CHUNK_BYTES
_SAMPLES = re.compile(rb'(?<!\\)"samples"\s*:\s*(?=\[\s*[\[{])')
# What building a list or a dict costs, in values.
_VALUES_PER_CONTAINER = 16


class LongArray:
    """The "samples" of a large envelope, left as text until they are wanted."""

    def __init__(self, text: memoryview, context: DecodeContext, line: int) -> None:
        self._chunks = (
            bytes(text[start : start + CHUNK_BYTES]) for start in range(0, len(text), CHUNK_BYTES)
        )
        self._reading = context
        self._line = line

    def __iter__(self) -> Iterator[list[Any]]:
        """Its elements, some at a time."""
        return chain.from_iterable(parse_values(self._chunks, self._reading, self._line))


def parse_values(
    chunks: Iterable[bytes], context: DecodeContext, line: int = 1
) -> Iterator[list[Any]]:
    """Lists of top-level values as they arrive. A long array comes as several shorter ones."""
    parser = _Parser(context, line)
    pending: list[bytes] = []
    size = scanned = commas = 0
    for chunk in chunks:
        pending.append(chunk)
        size += len(chunk)
        # A time or an excluded field may go with each value.
        commas += chunk.count(b",")
        context.limits.check_values(commas // 2)
        # One huge value is scanned again only when it has grown severalfold.
        if size <= _LONG or size >= 4 * scanned:
            values, rest = parser.take(b"".join(pending))
            pending, size, scanned = [rest], len(rest), len(rest)
            if values:
                yield values
    values, rest = parser.take(b"".join(pending))
    if values:
        yield values
    parser.finish(rest)


def parse_value(text: str, context: DecodeContext) -> Any:
    """One whole value."""
    plain = _without_comments(text.encode())
    _closings(plain, context.limits.max_depth)
    return _Parser(context, 1).parse(plain, nan_is_null=False)


class _Parser:
    def __init__(self, context: DecodeContext, line: int) -> None:
        self._reading = context
        self._limits = context.limits
        self._line = line
        self._reopened = False

    def take(self, raw: bytes) -> tuple[list[Any], bytes]:
        """The values that are complete, and the text that is left."""
        text = _without_comments(raw)
        ends, depths = _closings(text, self._limits.max_depth)
        values, start = [], 0
        for end in ends[depths <= 0].tolist():
            envelope = None
            if end - start > _LONG:
                envelope = self._long_envelope(text, start, end, ends[depths == 1])
            values.append(envelope or self.parse(text[start:end]))
            start = end
        rest = raw[start:]
        inner = ends[(depths == 1) & (ends > start)]
        if len(inner) and text[start : inner[0]].lstrip(_BETWEEN_VALUES).startswith(b"["):
            values.append(self.parse(text[start : inner[-1]] + b"]"))
            rest, self._reopened = _REOPEN + raw[inner[-1] :], True
        return [value for value in values if value != []], rest

    def _long_envelope(self, text: bytes, start: int, end: int, inner: Integers) -> Any:
        """An object with its long "samples" unparsed, or None if it is something else."""
        key = _SAMPLES.search(text, start, end)
        later = inner[(inner > key.end()) & (inner < end)] if key else inner[:0]
        if key is None or not len(later):
            return None
        line, stop = self._line, int(later[0])
        breaks = b"\n" * text.count(b"\n", key.end(), stop)
        before = text[start : key.end()]
        ends, depths = _closings(before + b"0}", self._limits.max_depth)
        if not len(ends) or (ends[-1], depths[-1]) != (len(before) + 2, 0):
            return None
        envelope = self.parse(before + b"0" + breaks + text[stop:end])
        samples = memoryview(text)[key.end() : stop]
        return envelope | {"samples": LongArray(samples, self._reading, line + before.count(b"\n"))}

    def _check_size(self, text: bytes) -> None:
        """Refuse a value that cannot be cut up before it is built, if it cannot be a batch."""
        containers = text.count(b"[") + text.count(b"{")
        self._limits.check_values(_VALUES_PER_CONTAINER * containers)
        if text.startswith(b"[") and not self._reading.options.transpose:
            self._limits.check_shape(1, text.count(b",") // containers // 2)

    def finish(self, rest: bytes) -> None:
        text = _without_comments(rest)
        is_last_line = self._line > 1 or rest.startswith(b"\n")
        cut = self._reading.is_file and self._reading.ends_mid_line and not self._reopened
        if (
            cut
            and is_last_line
            and rest.strip().startswith((b"{", b"["))
            and b"\n" not in rest.strip()
        ):
            self._reading.note("skipped the last line, which is cut short")
        elif text.strip(_BETWEEN_VALUES):
            self._line += text.rstrip().count(b"\n")
            raise FormatError(
                "malformed",
                f"line {self._line}: the JSON is cut short or has stray text at its end, "
                f"{shown(rest.rstrip()[-30:].removeprefix(_REOPEN).decode(errors='replace'))}",
            )

    def parse(self, text: bytes, nan_is_null: bool = True) -> Any:
        value_text = text.lstrip(_BETWEEN_VALUES)
        if len(value_text) > _LONG:
            self._check_size(value_text)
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
            return orjson.loads(_replaced(_STRING_OR_SLIP, mend, text))
        except orjson.JSONDecodeError as error:
            near = shown(error.doc[max(error.pos - 15, 0) : error.pos + 15])
            raise FormatError(
                "bad_value" if "infinity" in error.msg else "malformed",
                f"line {self._line + error.lineno - 1}: expected JSON, but {error.msg} near {near}",
            ) from None


def _without_comments(text: bytes) -> bytes:
    """The text with its comments blanked, and everything else where it was."""
    # One byte is found far faster than two.
    if not any(mark[:1] in text and mark in text for mark in (b"//", b"/*", b"#", b"```")):
        return text
    return _replaced(_STRING_OR_COMMENT, lambda match: match[1] or match[0].translate(_BLANK), text)


def _replaced(
    pattern: re.Pattern[bytes], replace: Callable[[re.Match[bytes]], bytes], text: bytes
) -> bytes:
    """As `pattern.sub`, which would hold an object for each of millions of matches."""
    result, done = bytearray(), 0
    for match in pattern.finditer(text):
        result += text[done : match.start()] + replace(match)
        done = match.end()
    return bytes(result + text[done:])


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
