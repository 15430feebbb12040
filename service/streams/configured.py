"""How a stream's stored settings stand to those that somebody asks for."""

from collections.abc import Mapping, Sequence
from typing import Any

from detector_core import Settings
from service.streams.record import Profile
from service.streams.templates import as_given


def has_settings(profile: Profile, names: Sequence[str] | None, wanted: Settings) -> bool:
    """Whether these are the stream's settings, whether or not they spell out what it found."""
    held = profile.as_settings()
    channels_agree = wanted.channels in (held.channels, profile.channel_count, names and (*names,))
    found: dict[str, Any] = {"channels": held.channels}
    if profile.rate_inferred and wanted.sample_rate is None:
        found["sample_rate"] = held.sample_rate
    if wanted.on_change is None:
        found["on_change"] = held.on_change
    return channels_agree and wanted.model_copy(update=found) == held


def inherited_changes(profile: Profile, now: Mapping[str, Any]) -> dict[str, Any]:
    """What has changed since the patterns last gave it settings."""
    before, held = profile.inherited, as_given(profile.as_settings())
    dropped = [
        name for name, value in before.items() if held.get(name) == value and name not in now
    ]
    changed = {name: value for name, value in now.items() if before.get(name) != value}
    return dict.fromkeys(dropped) | changed


def keeping_findings(profile: Profile, changes: dict[str, Any]) -> dict[str, Any]:
    """What readings have shown, a sample rate or `on_change`, has no default to go back to."""
    found = ("on_change", "sample_rate") if profile.rate_inferred else ("on_change",)
    return {name: v for name, v in changes.items() if v is not None or name not in found}
