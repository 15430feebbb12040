"""Turns sensor faults into warnings, of which a lasting or recurring fault gives only a few."""

from collections.abc import Iterable, Iterator
from datetime import datetime

import numpy as np

from detector_core.events import SensorWarning
from detector_core.numerics.arrays import Floats, Integers
from detector_core.snapshot.fields import State

CALM = 32  # sound samples that end a fault
_FORGIVEN = 16  # a fault that stays away for this many of its waits starts afresh
_NEVER = -(2**62)
_NAMES_SHOWN = 5

_MESSAGES = {
    "missing_values": "values are missing on {}",
    "channel_flat": "no variation on {}; left out until it varies",
    "channel_recovered": "varying values are back on {}",
    "glitch": "a lone wild value on {} was ignored",
    "clipping": "the values on {} stop at a limit, so the event is stronger than it looks",
    "channel_faded": "the noise on {} is under a quarter of what is expected; check the sensor, "
    "and that any context is within the warm-up's range",
    "warmup_not_steady": "the warm-up holds a lasting change on {}, which may now pass for normal; "
    "learn from a stretch without it",
    "low_sensitivity": "only strong changes can be seen on {}; give a longer warmup, explain them "
    "with context or cycles, or narrow the band",
    "too_few_sensors": "fewer sensors work than the {} of min_sensors, so no alarm can be raised",
    "speed_unusable": "the speed on {} is missing, negative, frozen, far from those that were "
    "learned, or at odds with the vibration, which is not watched while it does not fit",
    "runs_too_short": "impacts and orders are not watched, since gaps come within the {} samples "
    "of a frame; relearn, or train on snapshots with their times",
    "time_gap": "the time jumps forward by {}",
    "time_repeated": "a timestamp repeats; samples are used in order of arrival",
    "time_backward": "the time steps back by {}; samples are used in order of arrival",
    "rate_mismatch": "the times show {}, which band and false_alarm_every go by",
    "warmup_stalled": "the warm-up cannot finish: {}",
}
_MESSAGES_AT_END_OF_WARMUP = {
    "glitch": "the warm-up, which ends here, had wild values on {}; they were ignored",
    "channel_flat": "no variation on {} as the warm-up ends",
}
_ACCEPTED = (
    "the example that was judged normal is so strong on {} that weaker changes there now pass for "
    "it; take the verdict back to hear them again"
)


def _subject(names: tuple[str, ...]) -> str:
    listed = ", ".join(map(repr, names[:_NAMES_SHOWN]))
    if len(names) > _NAMES_SHOWN:
        listed += f" and {len(names) - _NAMES_SHOWN} more"
    return f"channel {listed}" if len(names) == 1 else f"channels {listed}"


class FaultLog:
    """Remembers each fault's last warning. While it recurs, the wait for the next one doubles."""

    def __init__(self, width: int) -> None:
        self.last_missing = np.full(width, _NEVER)
        self.muted: set[int] = set()  # channels that are not to be warned of
        self._warned: dict[str, Integers] = {}  # by code, (2, channels): last index, and wait

    def new_outages(self, rows: Floats, position: int) -> Iterator[tuple[int, list[int]]]:
        """Rows, each with its channels, at which values go missing after a calm spell."""
        missing = np.isnan(rows)
        columns = np.flatnonzero(missing.any(axis=0))
        if not len(columns):
            return
        indexes = np.where(missing[:, columns], position + np.arange(len(rows))[:, None], _NEVER)
        latest = np.maximum.accumulate(np.vstack([self.last_missing[columns], indexes]))
        self.last_missing[columns] = latest[-1]
        begins = indexes - latest[:-1] > CALM
        for row in np.flatnonzero(begins.any(axis=1)):
            yield int(row), columns[begins[row]].tolist()

    def about_channels(
        self,
        code: str,
        index: int,
        time: datetime | None,
        channels: Iterable[int],
        names: tuple[str, ...],
        *,
        in_warmup: bool = False,
    ) -> list[SensorWarning]:
        """A warning that names those of the channels which are due one, if any are."""
        heeded = (c for c in channels if c not in self.muted)
        due = tuple(names[c] for c in heeded if self._is_due(code, index, c, len(names)))
        if not due:
            return []
        message = (_MESSAGES | _MESSAGES_AT_END_OF_WARMUP if in_warmup else _MESSAGES)[code]
        return [SensorWarning(index, time, code, message.format(_subject(due)), due)]

    def about_acceptance(
        self, index: int, time: datetime | None, channels: Iterable[int], names: tuple[str, ...]
    ) -> list[SensorWarning]:
        """For the channels that an accepted example has left insensitive. It is always due."""
        deaf = tuple(names[c] for c in channels if c not in self.muted)
        message = _ACCEPTED.format(_subject(deaf))
        return [SensorWarning(index, time, "low_sensitivity", message, deaf)] if deaf else []

    def about_stream(
        self, code: str, index: int, time: datetime | None, detail: str
    ) -> list[SensorWarning]:
        """A warning about all channels at once, if one is due."""
        if not self._is_due(code, index, 0, 1):
            return []
        return [SensorWarning(index, time, code, _MESSAGES[code].format(detail))]

    def _is_due(self, code: str, index: int, channel: int, width: int) -> bool:
        if code not in self._warned:
            self._warned[code] = np.repeat([[_NEVER], [CALM]], width, axis=1)
        last, wait = self._warned[code][:, channel].tolist()
        if index - last < wait:
            return False
        # The wait must outgrow the fault's own rhythm, however slow that is.
        recurs = index - last < max(_FORGIVEN * wait, CALM**2 * 4)
        self._warned[code][:, channel] = index, 2 * wait if recurs else CALM
        return True

    def state(self) -> State:
        """When each fault was last seen and reported, for a snapshot."""
        return {"last_missing": self.last_missing, "warned": dict(sorted(self._warned.items()))}

    def load(self, state: State) -> None:
        """Carry on from a saved `state`."""
        self.last_missing, self._warned = state["last_missing"], state["warned"]
