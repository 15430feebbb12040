"""Bytes to samples: the decoders shared by the routes, the connectors and the command."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from service.formats.errors import FormatError
from service.formats.options import DecodeLimits, ReadOptions

if TYPE_CHECKING:
    from service.formats.batch import Batch, match_channels
    from service.formats.body import decode_body, load_json, parse_time

__all__ = [
    "Batch",
    "DecodeLimits",
    "FormatError",
    "ReadOptions",
    "decode_body",
    "load_json",
    "match_channels",
    "parse_time",
]

# These need NumPy, which `--help` must not wait for.
_LOADED_ON_USE = {
    "Batch": "batch",
    "match_channels": "batch",
    "decode_body": "body",
    "load_json": "body",
    "parse_time": "body",
}


def __getattr__(name: str) -> Any:
    if name not in _LOADED_ON_USE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_LOADED_ON_USE[name]}"), name)
