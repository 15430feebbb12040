"""The words of a channel such as a mode, as numbers that no sensor gives.

A word's number is a hash, so every part of the system finds the same one without a shared table.
It is stored with the samples, and so may never change.
"""

from functools import lru_cache
from hashlib import blake2b
from typing import Any

SWITCHES = {"true": 1.0, "on": 1.0, "yes": 1.0, "false": 0.0, "off": 0.0, "no": 0.0}
_BYTES = 6
HIGHEST_CODE = -(2.0**52)
LOWEST_CODE = HIGHEST_CODE - 256**_BYTES


def code_of(word: str) -> float:
    """Whatever its case. The words for on and off are 1 and 0.

    >>> code_of(" auto") == code_of("AUTO") != code_of("MAINT"), code_of("Off")
    (True, 0.0)
    """
    return _code(word.strip().casefold()[:256])


@lru_cache(maxsize=1024)
def _code(word: str) -> float:
    digest = blake2b(word.encode(errors="replace"), digest_size=_BYTES).digest()
    return SWITCHES.get(word, HIGHEST_CODE - int.from_bytes(digest))


def is_code(values: Any) -> Any:
    """Whether a number, or each of an array, stands for a word."""
    return (values > LOWEST_CODE) & (values <= HIGHEST_CODE)
