"""Bytes to text: byte-order marks, UTF-16, legacy code pages and line ends."""

import codecs
import io
import re
from collections.abc import Iterator

from service.formats.context import DecodeContext
from service.formats.errors import FormatError, option, shown
from service.formats.source import CHUNK_BYTES, Source

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
_WESTERN_CHARACTERS = (
    "àáâãäåæçèéêëíîïñòóôõöøùúûüßÀÁÂÄÅÆÇÈÉÊÍÑÓÖØÚÜ°µ²³±·×§©®€‰º\xa0\u2013\u2014\u2019\u201c\u201d"
)
_ASCII_AND_WESTERN = bytes(range(128)) + _WESTERN_CHARACTERS.encode("cp1252")
# Cyrillic, Greek and Asian code pages spell whole words with high bytes; Western ones do not.
_FOREIGN_WORD = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|(?<![A-Za-z])[\xc0-\xff]{2}(?![A-Za-z])")


def decode_text(source: Source, context: DecodeContext) -> Iterator[str]:
    """The source as text in chunks, with every line, the last too, ending in a line feed."""
    head = source.peek()
    if head[:1] in (b"\xef", b"\xfe", b"\xff", b"\0"):
        head = source.peek(4)
    encoding = _marked_encoding(head) or context.options.encoding or _unmarked_wide(head)
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
    line_ends = io.IncrementalNewlineDecoder(None, translate=True)
    pending, last, padded = "", "", False
    for chunk in source:
        try:
            text = decoder.decode(chunk)
        except UnicodeError as error:
            if encoding is not None or not isinstance(error, UnicodeDecodeError):
                raise _undecodable(encoding or "utf-8", error) from None
            encoding = _legacy_encoding(error, context)
            decoder = codecs.getincrementaldecoder(encoding)()
            try:
                text = decoder.decode(error.object)
            except UnicodeError as second_error:
                raise _undecodable(encoding, second_error) from None
        if encoding is None and not text.isascii():
            encoding = "utf-8"
        # A power cut leaves zeros at the end of a logger's file.
        written = text.rstrip("\0") if context.is_file else text
        if padded and written:
            raise _not_text()
        padded |= written != text
        pending += line_ends.decode(_cleaned(written))
        # A short file comes in one piece, so that all of it has a say in its layout.
        if not chunk or len(pending) >= CHUNK_BYTES:
            yield pending
            pending, last = "", pending[-1:] or last
    try:
        pending += line_ends.decode(decoder.decode(b"", final=True), final=True)
    except UnicodeError as error:
        raise _undecodable(encoding or "utf-8", error) from None
    context.ends_mid_line = not (pending or last).endswith("\n")
    yield pending + "\n"


def _cleaned(text: str) -> str:
    if "\0" in text:
        raise _not_text()
    if not text.isascii():
        try:
            text.encode()
        except UnicodeEncodeError:
            raise FormatError("bad_encoding", "the text holds half a surrogate pair") from None
    # Files joined end to end keep their marks, and DOS ends one with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\x1a", "")


def _marked_encoding(head: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if head.startswith(mark)), None)


def _unmarked_wide(head: bytes) -> str | None:
    """UTF-16 with no mark, known by the zero that goes with each digit."""
    even, odd = head[0:512:2], head[1:512:2]
    for zeros, rest, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if zeros.count(0) > len(zeros) / 2 and rest.count(0) <= len(rest) / 50:
            return name
    return None


def _legacy_encoding(error: UnicodeDecodeError, context: DecodeContext) -> str:
    if b"\0" in error.object:
        raise _not_text()
    if context.charset not in (None, "utf-8", "ascii"):
        return context.charset or ""
    if error.object.translate(None, _ASCII_AND_WESTERN) or _FOREIGN_WORD.search(error.object):
        raise _undecodable("utf-8", error)
    context.note(f"read the text as Windows-1252; if names look wrong, set {option('encoding')}")
    return "cp1252"


def _undecodable(encoding: str, error: UnicodeError) -> FormatError:
    near = ""
    if isinstance(error, UnicodeDecodeError):
        near = f" near {shown(error.object[max(error.start - 8, 0) : error.start + 8])}"
    return FormatError(
        "bad_encoding",
        f"the text is not {encoding.upper()}{near}; name its code page, as in "
        f"{option('encoding', 'cp1251')}",
    )


def _not_text() -> FormatError:
    return FormatError(
        "unsupported_format",
        "expected a table, JSON or another format that is read, got other binary data or text "
        "with zero bytes",
    )
