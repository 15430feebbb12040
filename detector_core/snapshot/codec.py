"""The bytes of a snapshot: a checksummed tree of JSON values and arrays, never pickle.

Layout: magic, format version (2 bytes), CRC-32 of the rest (4), length of the JSON (4), the JSON,
then the arrays' bytes, little-endian, in the order in which the JSON names them.
"""

import json
import math
import struct
import zlib

import numpy as np

from detector_core.errors import SnapshotError
from detector_core.snapshot import from_format_1, from_format_2
from detector_core.snapshot.fields import State

# Each takes the state of one format version to the next, from version 1 on.
_MIGRATIONS = (from_format_1.migrate, from_format_2.migrate)
FORMAT_VERSION = len(_MIGRATIONS) + 1
_MAGIC = b"SSCUSUM\x00"
_PREFIX = struct.Struct("<8sHI")
_LENGTH = struct.Struct("<I")
_ARRAY = "$array"


def pack(state: State) -> bytes:
    """Encode a tree of JSON values and numeric arrays."""
    blocks: list[bytes] = []

    def describe(value: object) -> object:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray):
            raise TypeError(f"a snapshot cannot hold a {type(value).__name__}")
        little_endian = value.dtype.newbyteorder("<")
        blocks.append(value.astype(little_endian, copy=False).tobytes())
        return {_ARRAY: little_endian.str, "shape": value.shape}

    tree = json.dumps(state, default=describe, separators=(",", ":")).encode()
    body = b"".join([_LENGTH.pack(len(tree)), tree, *blocks])
    return _PREFIX.pack(_MAGIC, FORMAT_VERSION, zlib.crc32(body)) + body


def unpack(snapshot: bytes) -> State:
    """Decode a snapshot of any format version, as the state of the present one."""
    version, body = _checked_body(snapshot)
    offset = _LENGTH.size + _LENGTH.unpack_from(body)[0]
    tree = bytes(body[_LENGTH.size : offset])

    def revive(node: State) -> object:
        nonlocal offset
        if _ARRAY not in node:
            return node
        dtype = np.dtype(node[_ARRAY])
        if dtype.kind not in "biufc":
            raise ValueError(f"arrays of {dtype} are not allowed")
        array = np.frombuffer(body, dtype, math.prod(node["shape"]), offset)
        offset += array.nbytes
        return array.reshape(node["shape"]).astype(dtype.newbyteorder("="))

    state: State = json.loads(tree, object_hook=revive)
    for migrate in _MIGRATIONS[version - 1 :]:
        state = migrate(state)
    return state


def _checked_body(snapshot: bytes) -> tuple[int, memoryview]:
    if not isinstance(snapshot, bytes | bytearray | memoryview):
        raise SnapshotError(
            "not_a_snapshot", f"expected the bytes of a snapshot, got {type(snapshot).__name__}"
        )
    if len(snapshot) < _PREFIX.size + _LENGTH.size or snapshot[: len(_MAGIC)] != _MAGIC:
        raise SnapshotError("not_a_snapshot", "these bytes do not come from Detector.snapshot()")
    _, version, checksum = _PREFIX.unpack_from(snapshot)
    if version > FORMAT_VERSION:
        raise SnapshotError(
            "snapshot_too_new",
            f"the snapshot has format version {version}, but this release reads up to "
            f"{FORMAT_VERSION}; upgrade subspace-cusum",
        )
    body = memoryview(snapshot)[_PREFIX.size :]
    if version < 1 or zlib.crc32(body) != checksum:
        raise SnapshotError(
            "snapshot_damaged", "the snapshot fails its checksum: it was cut short or altered"
        )
    return version, body
