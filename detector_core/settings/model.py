"""The public class: checked as a whole, and changed by copying."""

import difflib
import math
from typing import Any, Self

from pydantic import ConfigDict, model_validator

from detector_core.settings import checks
from detector_core.settings.durations import parse_duration
from detector_core.settings.fields import MAX_ARL, Fields
from detector_core.settings.renaming import following_channels


class Settings(Fields):
    """What to detect, and how often a false alarm is acceptable. Every field is optional."""

    model_config = ConfigDict(defer_build=False)

    def changed(self, /, **changes: Any) -> "Settings":
        """A copy with some settings changed; None puts one back to its default.

        Where named channels move, the settings that refer to them follow, unless among the changes.
        """
        kept = self.model_dump(exclude_defaults=True)
        if self.false_alarm_every is not None or changes.get("false_alarm_every") is not None:
            kept.pop("arl", None)
        if changes.get("arl") is not None:
            kept.pop("false_alarm_every", None)
        if "channels" in changes:
            kept |= following_channels(self, Settings(channels=changes["channels"]).channels)
        return Settings.model_validate(kept | changes)

    def as_changes(self) -> dict[str, Any]:
        """The changes that turn any settings into these."""
        return dict.fromkeys(Settings.model_fields) | self.model_dump(exclude_defaults=True)

    def check_width(self, channels: int) -> None:
        """Raise ValueError unless the settings fit this many channels."""
        checks.check_width(self, channels)

    @model_validator(mode="before")
    @classmethod
    def _check_names(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        for name in given:
            if name not in cls.model_fields:
                close = difflib.get_close_matches(str(name), cls.model_fields, n=1)
                mend = f"did you mean {close[0]!r}?" if close else ", ".join(cls.model_fields)
                raise ValueError(f"unknown setting {name!r}; {'' if close else 'use '}{mend}")
        # NumPy scalars and arrays are as good as their plain equivalents.
        return {
            name: value.tolist() if hasattr(value, "tolist") else value
            for name, value in given.items()
            if value is not None
        }

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        self._resolve_false_alarm_rate()
        checks.check_together(self)
        return self

    def _resolve_false_alarm_rate(self) -> None:
        if self.false_alarm_every is None:
            return
        if self.sample_rate is None:
            raise ValueError(
                "false_alarm_every needs sample_rate; give it, or a count of samples (arl)"
            )
        arl = parse_duration(self.false_alarm_every) * self.sample_rate
        if not 10 <= arl <= MAX_ARL:
            raise ValueError(
                f"false_alarm_every is {arl:g} samples at this sample_rate; "
                f"expected 10 to {MAX_ARL:g}"
            )
        if "arl" in self.model_fields_set and not math.isclose(arl, self.arl):
            raise ValueError("arl and false_alarm_every disagree; give only one of them")
        object.__setattr__(self, "arl", arl)
