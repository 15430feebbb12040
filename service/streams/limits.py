"""Refuses settings that cost too much, before the memory is spent."""

import threading

from pydantic import ByteSize

import detector_core
from detector_core import Settings
from service.config import ServerConfig
from service.problems import ProblemError

# What a stream costs in Python objects, beyond its detector's arrays.
_STREAM_OVERHEAD = 16 * 2**10


def memory_for(settings: Settings, config: ServerConfig) -> int:
    """The bytes that a stream with these settings needs, if they are within the limits."""
    channels = settings.channel_count
    if channels and channels > config.max_channels:
        raise _over(f"at most {config.max_channels} channels, got {channels}", "max_channels")
    if settings.window and settings.window > config.max_window:
        raise _over(f"a window of at most {config.max_window}, got {settings.window}", "max_window")
    needed = _STREAM_OVERHEAD + (detector_core.memory_needed(settings, channels) if channels else 0)
    for option in ("max_stream_memory", "max_loaded_memory"):
        if needed > (limit := getattr(config, option)):
            raise _over(
                f"settings that need at most {limit.human_readable()} of memory, but these need "
                f"{ByteSize(needed).human_readable()}; use fewer channels, a higher snr, or a "
                "shorter window or warmup",
                option,
            )
    return needed


def _over(expected: str, option: str) -> ProblemError:
    return ProblemError("over_limit", f"expected {expected} (the server's {option})")


class MemoryBudget:
    """The memory of all loaded streams together."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._lock = threading.Lock()
        self._shares: dict[str, int] = {}
        self._used = 0
        self._largest_refused = 0

    def reserve(self, name: str, size: int) -> None:
        with self._lock:
            growth = size - self._shares.get(name, 0)
            if self._used + growth > self._limit:
                self._largest_refused = max(self._largest_refused, growth)
                raise ProblemError(
                    "overloaded",
                    "the loaded streams fill the server's max_loaded_memory; idle ones are being "
                    "unloaded, so try again",
                )
            self._shares[name] = size
            self._used += growth

    def release(self, name: str) -> None:
        with self._lock:
            self._used -= self._shares.pop(name, 0)

    def share(self, name: str) -> int:
        return self._shares.get(name, 0)

    def take_shortfall(self) -> int:
        """Bytes to free so that a tenth stays spare, or enough for the largest refused stream."""
        with self._lock:
            spare = max(self._limit // 10, self._largest_refused)
            self._largest_refused = 0
            return self._used + spare - self._limit
