"""Bytes in chunks, from a body, a file or a pipe, gunzipped on the way."""

import io
import os
import queue
import tempfile
import threading
import time
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import IO

from service.formats.errors import FormatError
from service.formats.options import DecodeLimits

# Small enough that no call on a chunk holds the GIL for long. The first one settles a layout.
CHUNK_BYTES = 256 * 1024
# How long a slow pipe's bytes wait for company.
_LINGER_SECONDS = 0.1
_SPOOL_IN_MEMORY = 32 * 2**20
GZIP_MAGIC = b"\x1f\x8b"


class Source:
    """Chunks that can be read once. An empty one says that a pipe has no more for now.

    `file` holds the same bytes, where they allow seeking.
    """

    def __init__(self, chunks: Iterable[bytes], file: IO[bytes] | None = None) -> None:
        self._chunks = iter(chunks)
        self._head = b""
        self._file = file

    @classmethod
    def of_file(cls, file: IO[bytes]) -> "Source":
        if not file.seekable():
            return cls(_pipe_chunks(file))
        return cls(iter(lambda: file.read(CHUNK_BYTES), b""), None if file.tell() else file)

    def peek(self, count: int = 1) -> bytes:
        """The first chunk, grown to at least `count` bytes unless the source is shorter."""
        while len(self._head) < count and (chunk := next(self._chunks, None)) is not None:
            self._head += chunk
        return self._head

    def __iter__(self) -> Iterator[bytes]:
        head, self._head = self._head, b""
        return chain([head] if head else [], self._chunks)

    def gunzipped(self, limits: DecodeLimits) -> "Source":
        """This source, expanded if it is gzip."""
        if self.peek().startswith(GZIP_MAGIC[:1]) and self.peek(2).startswith(GZIP_MAGIC):
            return Source(_gunzip(self, limits))
        return self

    @contextmanager
    def seekable(self, in_memory: int = _SPOOL_IN_MEMORY) -> Iterator[IO[bytes]]:
        """All the bytes with random access, through a temporary file if need be."""
        if self._file is not None:
            self._file.seek(0)
            yield self._file
            return
        with tempfile.SpooledTemporaryFile(in_memory) as spool:
            for chunk in self:
                spool.write(chunk)
            spool.seek(0)
            yield spool


def _gunzip(chunks: Iterable[bytes], limits: DecodeLimits) -> Iterator[bytes]:
    member = zlib.decompressobj(wbits=31)
    expanded = 0
    for chunk in chunks:
        pending = bytearray()
        # Short slices, or a body of many tiny members would be copied once for each.
        for start in range(0, len(chunk), 16384):
            rest = chunk[start : start + 16384]
            more = True
            while more:
                if member.eof:
                    rest = rest.lstrip(b"\0")
                    if not rest:
                        break
                    member = zlib.decompressobj(wbits=31)
                try:
                    piece = member.decompress(rest, CHUNK_BYTES - len(pending))
                except zlib.error as error:
                    raise FormatError("malformed", f"the gzip data is damaged: {error}") from None
                expanded += len(piece)
                limits.check_bytes(expanded, "the gzip data expands to")
                pending += piece
                rest = member.unused_data if member.eof else member.unconsumed_tail
                more = bool(rest) or len(pending) == CHUNK_BYTES
                if len(pending) == CHUNK_BYTES:
                    yield bytes(pending)
                    pending.clear()
        if pending or not chunk:
            yield bytes(pending)
    if not member.eof:
        raise FormatError("malformed", "the gzip data is cut short")


def _pipe_chunks(pipe: IO[bytes]) -> Iterator[bytes]:
    """Full chunks from a fast pipe, and from a slow one whatever has come, without delay."""
    arrived: queue.Queue[bytes | OSError] = queue.Queue(maxsize=16)
    # A descriptor of its own, unbuffered: a thread blocked inside a buffered file aborts exit.
    raw = io.FileIO(os.dup(pipe.fileno()))

    def pump() -> None:
        try:
            with raw:
                while piece := raw.read(65536):
                    arrived.put(piece)
            arrived.put(b"")
        except OSError as error:
            arrived.put(error)

    threading.Thread(target=pump, daemon=True).start()
    pending = b""
    deadline = 0.0
    while True:
        try:
            piece = arrived.get(timeout=max(deadline - time.monotonic(), 0) if pending else None)
        except queue.Empty:
            yield from (pending, b"")
            pending = b""
            continue
        if isinstance(piece, OSError):
            raise piece
        if not piece:
            break
        if not pending:
            deadline = time.monotonic() + _LINGER_SECONDS
        pending += piece
        if len(pending) > CHUNK_BYTES:
            yield pending[:CHUNK_BYTES]
            pending = pending[CHUNK_BYTES:]
            deadline = time.monotonic() + _LINGER_SECONDS
    if pending:
        yield pending
