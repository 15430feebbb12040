"""Refuses settings that cost too much, before the memory is spent."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

from pydantic import ByteSize

import detector_core
from detector_core import Settings
from service.problems import ProblemError
from service.streams.options import StreamOptions

# What a stream costs in Python objects, beyond its detector's arrays.
_STREAM_OVERHEAD = 16 * 2**10
# A snapshot is one value, and both databases stop at 1 GB.
_MAX_SNAPSHOT = ByteSize(900 * 2**20)


def memory_for(settings: Settings) -> int:
    """The bytes that a loaded stream with these settings holds."""
    channels = settings.channel_count
    return _STREAM_OVERHEAD + (detector_core.memory_needed(settings, channels) if channels else 0)


def check_limits(settings: Settings, config: StreamOptions) -> None:
    """For new settings only, so that a lowered limit leaves the existing streams running."""
    channels = settings.channel_count
    if channels and channels > config.max_channels:
        raise _over(f"at most {config.max_channels} channels, got {channels}", "max_channels")
    _check_window(settings.window, config)
    if channels is None:
        return
    held, peak = memory_for(settings), detector_core.memory_needed(settings, channels, peak=True)
    for needed, limit, which in (
        (peak, config.max_stream_memory, "max_stream_memory"),
        (held, config.max_loaded_memory, "max_loaded_memory"),
        (held, _MAX_SNAPSHOT, "limit on a snapshot"),
    ):
        if needed > limit:
            raise _over(
                f"settings that need at most {limit.human_readable()} of memory, but these need "
                f"{ByteSize(needed).human_readable()}; use fewer channels, a higher snr, or a "
                "shorter window or warmup",
                which,
            )
    if settings.window is None:
        dimension = channels - len(settings.known_subspace or ())
        _check_window(detector_core.design_for(settings, dimension).window, config)


def _check_window(window: int | None, config: StreamOptions) -> None:
    if window and window > config.max_window:
        raise _over(
            f"a window of at most {config.max_window}, but these settings give {window}; raise snr "
            "or give a shorter window",
            "max_window",
        )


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
            if growth > 0 and self._used + growth > self._limit:
                self._largest_refused = max(self._largest_refused, growth)
                raise ProblemError(
                    "overloaded",
                    "the loaded streams fill the server's max_loaded_memory; idle ones are being "
                    "unloaded, so try again",
                )
            self._shares[name] = size
            self._used += growth

    def reserve_spare(self, name: str, size: int) -> bool:
        """Up to half the limit, and only if that leaves the streams room to grow."""
        size = min(size, self._limit // 2)
        try:
            self.reserve(name, size + self._limit // 20)
        except ProblemError:
            return False
        self.reserve(name, size)
        return True

    @contextmanager
    def resizing(self, name: str, size: int) -> Iterator[None]:
        """Hold the larger of two shares while a change is tried, and then the one that applies."""
        before = self.share(name)
        self.reserve(name, max(size, before))
        try:
            yield
        except BaseException:
            self.reserve(name, before)
            raise
        self.reserve(name, size)

    def reserve_for_readings(self, name: str, size: int) -> None:
        """A share beside the detector's, under a name that no stream can have."""
        self.reserve(f"{name}/", size)

    def release(self, name: str) -> None:
        with self._lock:
            self._used -= self._shares.pop(name, 0) + self._shares.pop(f"{name}/", 0)

    def share(self, name: str) -> int:
        return self._shares.get(name, 0)

    def take_shortfall(self) -> int:
        """Bytes to free so that a tenth stays spare, or enough for the largest refused stream."""
        with self._lock:
            spare = max(self._limit // 10, self._largest_refused)
            self._largest_refused = 0
            return self._used + spare - self._limit
