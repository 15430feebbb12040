"""Where data is kept, and for how long."""

from pathlib import Path
from typing import Any

from pydantic import BaseModel, SecretStr, field_validator

from service.options import Seconds, Size, option

RETENTION_OPTIONS = (
    "keep_samples",
    "keep_samples_size",
    "keep_events",
    "keep_events_size",
    "keep_training_size",
    "keep_audit",
)


class StoreOptions(BaseModel):
    data_dir: Path = option("subspace-cusum-data", "Where streams, samples and events are kept.")
    database: SecretStr | None = option(
        None, "A postgresql:// address to keep them in instead. Prefer the variable."
    )
    sync: bool = option(
        True, "Flush to disk before replying. Without it, a power cut can lose the last batches."
    )
    keep_samples: Seconds = option("7d", "How long samples and their trace are kept.")
    keep_samples_size: Size = option("10GiB", "The most space for samples and their trace.")
    keep_events: Seconds = option("1y", "How long events and the samples around alarms are kept.")
    keep_events_size: Size = option("1GiB", "The most space for events and those samples.")
    keep_training_size: Size = option(
        "5GiB", "The most space for the rows that baselines were fitted on."
    )
    keep_audit: Seconds = option("5y", "How long the record of who changed what is kept.")

    @field_validator(*RETENTION_OPTIONS, mode="before")
    @classmethod
    def _require_unit(cls, given: Any) -> Any:
        """Someone who writes 30 means days or gigabytes, and would lose their history."""
        if isinstance(given, str) and not given.strip()[-1:].isalpha():
            raise ValueError(f"expected a unit, as in 30d or 10GiB, got {given!r}")
        return given
