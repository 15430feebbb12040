"""Decoding one whole body, as it comes in a request, a frame or a message."""

import codecs
import io
import re
from collections.abc import Collection
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import orjson

from detector_core.inputs.timestamps import NO_TIME
from detector_core.inputs.words import code_of
from service.formats.arrangement import all_readings, as_rows, survey
from service.formats.batch import Batch, join_batches
from service.formats.column_names import LONGEST_NAME, hint_of, tidy_name
from service.formats.columns.calendar import find_calendar
from service.formats.columns.roles import may_be_stamp
from service.formats.context import DecodeContext
from service.formats.dispatch import decode_source
from service.formats.errors import FormatError, shown, with_parameters
from service.formats.json.parser import parse_value
from service.formats.json.rows import plain_batch
from service.formats.json.samples import add_envelope_facts
from service.formats.line_protocol import is_line_protocol as looks_like_lines
from service.formats.line_protocol import read_line_protocol
from service.formats.npy import MAGIC, decode_plain_npy
from service.formats.numbers import PLAIN_TYPES, CellError, NumberReader, is_word, switch_value
from service.formats.options import DecodeLimits, ReadOptions, text_encoding
from service.formats.quality import flag_named
from service.formats.readings import Readings
from service.formats.recorded_readings import join_whole
from service.formats.source import CHUNK_BYTES, Source
from service.formats.text import decode_text
from service.formats.times.column import TimeColumn

_NO_OPTIONS = ReadOptions()
_USUAL_LIMITS = DecodeLimits()
_CHARSET = re.compile(r'charset="?([\w.:-]{1,40})', re.IGNORECASE | re.ASCII)
_LOST_PLUS = re.compile(r"(?:(?<=:\d\d)|(?<=\.\d{3})|(?<=\.\d{6})) (?=\d\d:?\d\d$)")
_LONGEST_BARE_VALUE = 64
_BARE_WORD = re.compile(r"[\w -]+")
# What a reading costs in memory while it is being joined.
_VALUES_A_READING = 32
# An array of objects takes the long way, and should not be parsed twice.
_PLAIN_START = re.compile(rb"\{|\[\s*+[^{]")
_SIMPLE_ENVELOPE = frozenset(["samples", "offset", "times", "start_time", "sample_rate"])


def decode_body(
    body: bytes,
    content_type: str | None = None,
    options: ReadOptions | None = None,
    limits: DecodeLimits | None = None,
    *,
    worded: Collection[str] | None = (),
) -> Batch:
    """The samples in a body, or a FormatError.

    The bytes decide the format, since clients mislabel it; `content_type` lends only a charset.
    The `worded` channels may hold words; with None, a stream has yet to say which.
    """
    limits = limits or _USUAL_LIMITS
    limits.check_bytes(len(body))
    if options is None or not options.model_fields_set:
        batch = _decode_plain(body, limits)
        if batch is not None:
            return batch
    context, source = _opened(body, content_type, options, limits)
    context.worded = worded
    parts = list(decode_source(source, context))
    arrangement = survey(parts, context)
    if arrangement.separate:
        readings = all_readings(parts, context)
        batch = join_batches(list(join_whole(readings, context)))
        # Another body of the same feed may suggest another rate.
        batch.sample_rate, batch.joined = None, len({path[:-1] for path in readings.paths}) > 1
    else:
        batch = join_batches(list(as_rows(parts, context, arrangement)))
    batch.notes = tuple(map(with_parameters, context.notes))
    return batch


def decode_readings(
    body: bytes,
    content_type: str | None,
    options: ReadOptions,
    limits: DecodeLimits,
    *,
    is_line_protocol: bool = False,
    has_sensor_name: bool = False,
    from_feed: bool = False,
) -> Readings:
    """The separate readings in a body, or a FormatError."""
    limits.check_bytes(len(body))
    if len(body) < _LONGEST_BARE_VALUE and (bare := _bare_value(body, options)) is not None:
        return replace(Readings.of([(("",), NO_TIME, bare)]), from_feed=from_feed)
    if len(body) < _LONGEST_BARE_VALUE and (word := _bare_word(body)):
        readings = Readings.of([(("",), NO_TIME, code_of(word))])
        readings.refusal = FormatError("bad_value", f"expected a number, got {shown(word)}")
        readings.vocabulary, readings.from_feed = frozenset([word]), from_feed
        return readings
    context, source = _opened(body, content_type, options, limits)
    context.separately, context.has_sensor_name, context.worded = True, has_sensor_name, None
    if is_line_protocol or (from_feed and looks_like_lines(source.peek().decode("latin-1"))):
        readings = _fed_lines(b"".join(source), context)
    else:
        readings = all_readings(decode_source(source, context), context)
    limits.check_shape(1, len(readings.paths))
    limits.check_values(len(readings) * _VALUES_A_READING)
    readings.check_names()
    readings.notes = tuple(map(with_parameters, context.notes))
    readings.damaged_records, readings.from_feed = len(context.damaged_records), from_feed
    return readings


def _fed_lines(body: bytes, context: DecodeContext) -> Readings:
    """Line protocol from a feed: a bad line costs only itself, unless no line is good."""
    skipped = context.skipped = list[FormatError]()
    text = "\n".join(map(_as_text, body.removeprefix(codecs.BOM_UTF8).splitlines()))
    readings = all_readings(read_line_protocol([text + "\n"], context), context)
    if skipped and not len(readings):
        raise skipped[0]
    if skipped:
        count = f"{len(skipped):,} lines that cannot be read; the first is" if skipped[1:] else ""
        context.note(message := with_parameters(f"skipped {count} {skipped[0]}".replace("  ", " ")))
        readings.warnings = {"lines_skipped": message}
    return readings


def _as_text(line: bytes) -> str:
    try:
        return line.decode()
    except UnicodeDecodeError:
        return line.decode("latin-1")


def _bare_word(body: bytes) -> str | None:
    text = body.decode(errors="replace").strip().strip('"')
    return text if _BARE_WORD.fullmatch(text) and is_word(text) else None


def _bare_value(body: bytes, options: ReadOptions) -> float | None:
    """What a sensor with a topic to itself publishes: a number, a boolean, or a word for none."""
    text, numbers = body.decode(errors="replace").strip().strip('"'), NumberReader(options)
    if (switch := switch_value(text)) is not None or not text:
        return switch
    try:
        return (
            float(numbers.read([text])[0]) if "," not in text or numbers.mark == "comma" else None
        )
    except CellError:
        return None


def _opened(
    body: bytes, content_type: str | None, options: ReadOptions | None, limits: DecodeLimits
) -> tuple[DecodeContext, Source]:
    charset = _CHARSET.search(content_type or "")
    context = DecodeContext(
        options or _NO_OPTIONS, limits, text_encoding(charset[1]) if charset else None
    )
    if content_type and content_type.lower().startswith("multipart/"):
        raise FormatError(
            "unsupported_format",
            "expected the file itself as the body, got a form; use curl --data-binary @FILE",
        )
    return context, Source.of_file(io.BytesIO(body)).gunzipped(limits)


def load_json(body: bytes, limits: DecodeLimits | None = None) -> Any:
    """The one JSON value in a body that is not samples, such as settings."""
    limits = limits or _USUAL_LIMITS
    limits.check_bytes(len(body))
    context = DecodeContext(_NO_OPTIONS, limits)
    return parse_value("".join(decode_text(Source([body]), context)), context)


def parse_time(text: str) -> np.datetime64:
    """An instant, written out or as epoch time."""
    # A query string turns the + of a zone into a space.
    text = _LOST_PLUS.sub("+", text.strip()[:200])
    try:
        times = (
            TimeColumn(DecodeContext(_NO_OPTIONS, _USUAL_LIMITS), always_epoch=True)
            .read([text])
            .times
        )
    except CellError as fault:
        raise fault.error from None
    if times is None:
        raise FormatError("bad_time", f"expected a date with the time of day, got {shown(text)}")
    time: np.datetime64 = times[0]
    return time


def _decode_plain(body: bytes, limits: DecodeLimits) -> Batch | None:
    """A short cut for what producers send all day. Anything unusual takes the long way."""
    if body.startswith(MAGIC):
        return decode_plain_npy(body, limits)
    if len(body) > CHUNK_BYTES or not _PLAIN_START.match(body) or _may_hold_booleans(body):
        return None
    try:
        value = orjson.loads(body)
    except orjson.JSONDecodeError:
        return None
    enveloped = type(value) is dict and "samples" in value
    if enveloped and not _SIMPLE_ENVELOPE.issuperset(value):
        return None
    batch = _plain_samples(value["samples"] if enveloped else value)
    if batch is None or limits.max_depth < 3:
        return None
    limits.check_shape(*batch.values.shape)
    if enveloped:
        add_envelope_facts(batch, value, DecodeContext(_NO_OPTIONS, limits))
    return batch


def _may_hold_booleans(body: bytes) -> bool:
    """One letter is found far faster than a word, and few bodies have these after their keys."""
    return b"true" in body[: body.rfind(b"u") + 2] or b"false" in body[: body.rfind(b"l") + 3]


def _plain_samples(samples: Any) -> Batch | None:
    if not samples:
        return None
    if type(samples) is list:
        if type(samples[0]) is list:
            return plain_batch(samples)
        if PLAIN_TYPES.issuperset(map(type, samples)):
            return Batch(np.array([samples], np.float64))
    elif type(samples) is dict and sum(map(len, samples)) <= 4096:
        return _plain_record(samples)
    return None


def _plain_record(record: dict[str, Any]) -> Batch | None:
    time_name, names = _plain_names(tuple(record))
    values = [record[name] for name in names]
    if not names or not PLAIN_TYPES.issuperset(map(type, values)):
        return None
    batch = Batch(np.array([values], np.float64), names)
    if time_name is None:
        return batch
    context = DecodeContext(_NO_OPTIONS, _USUAL_LIMITS)
    try:
        batch.times, batch.elapsed = TimeColumn(context, time_name).read([record[time_name]])
    except CellError:
        return None
    return None if context.notes else batch


@lru_cache(maxsize=1024)
def _plain_names(keys: tuple[str, ...]) -> tuple[str | None, tuple[str, ...]]:
    """A record's time key and its channels; no channels unless the names alone settle that."""
    time_name = next((key for key in keys if hint_of(key) == "time"), None)
    names = tuple(key for key in keys if key != time_name)
    tidy = all(0 < len(key) <= LONGEST_NAME and key == tidy_name(key) for key in keys)
    doubtful = find_calendar(names) or any(
        hint_of(name) or flag_named(name) or may_be_stamp(name) for name in names
    )
    return time_name, names if tidy and not doubtful else ()
