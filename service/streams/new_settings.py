"""Gives a stream's detector changed settings, and enters what follows from them."""

from typing import Any, NamedTuple

import detector_core
from detector_core import Event, Settings
from detector_core.inputs.channel_order import former_places
from service.problems import ProblemError, explain
from service.streams.channels import with_settled_channels
from service.streams.fitting import Fit
from service.streams.ledger import Ledger
from service.streams.record import Profile

_NO_PART_OF_A_BAND = {
    "fault_orders",
    "labels",
    "arl",
    "false_alarm_every",
    "threshold",
    "patterns",
    "snr",
}


class Retuned(NamedTuple):
    detector: "detector_core.Detector"  # the one to go on with
    events: list[Event]
    places: list[int | None] | None  # see `former_places`


def sized(settings: Settings, profile: Profile) -> Settings:
    """With the stream's width, for its limits. Settings may use names that batches gave."""
    return settings if settings.channels else with_settled_channels(settings, profile.channel_names)


def apply_settings(
    ledger: Ledger, detector: "detector_core.Detector", changes: dict[str, Any], fit: Fit | None
) -> Retuned:
    resources, profile = ledger.resources, ledger.profile
    settings = profile.as_settings()
    named = detector.settings.channels  # perhaps by a batch, and not in the user's settings
    if "channels" in changes:
        settings = settings.changed(channels=named)
        changes = changes | {"channels": named} if changes["channels"] is None else changes
    try:
        settings = settings.changed(**changes)
        with_width = sized(settings, profile)
        if ledger.next_offset or profile.baseline:
            with resources.making_room_for(ledger.name, with_width):
                detector, events = ledger.versions.retuned(detector, changes, fit)
        else:
            detector, events = resources.new_detector(ledger.name, with_width), []
    except ValueError as error:
        raise ProblemError("invalid_settings", explain(error)) from error
    profile.settings = settings.model_dump(exclude_defaults=True)
    if places := former_places(named, settings.channels):
        profile.note_move(ledger.next_offset, places)
    ledger.activity.restart_clock(ledger.next_offset - 1)
    ledger.activity.has_band &= changes.keys() <= _NO_PART_OF_A_BAND
    ledger.versions.mark(detector)
    return Retuned(detector, events, places)
