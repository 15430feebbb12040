"""When a stream needs a new snapshot."""

# Once the samples since the last outweigh it severalfold, which bounds both the cost of snapshots
# and the replay after a crash.
_LOG_PER_SNAPSHOT = 8
_MIN_LOG_BYTES = 2**20
_MAX_LOG_BYTES = 2**28
_MAX_SECONDS = 3600.0


class SnapshotSchedule:
    def __init__(self, keep_samples: float) -> None:
        # Retention cannot remove what follows the snapshot, so a slow stream needs one by age.
        self._lifetime = round(min(keep_samples / 2, _MAX_SECONDS) * 1e9)
        self._bytes_left = 0
        self._expiry = 0

    def is_due_after(self, logged_bytes: int, now: int) -> bool:
        self._bytes_left -= logged_bytes
        return self._bytes_left <= 0 or now >= self._expiry

    def note_snapshot(self, size: int, now: int) -> None:
        self._bytes_left = min(max(_LOG_PER_SNAPSHOT * size, _MIN_LOG_BYTES), _MAX_LOG_BYTES)
        self._expiry = now + self._lifetime
