"""What a change of settings would do to a stream, in words. It blocks, and changes nothing."""

from typing import Any

import detector_core
from detector_core import Settings
from detector_core.settings import Part, invalidated
from service.problems import ProblemError, explain
from service.store import baselines
from service.store.database import Reader
from service.streams.channels import with_settled_channels
from service.streams.configured import keeping_findings
from service.streams.limits import check_limits
from service.streams.loaded import LoadedStream, Outcome
from service.streams.options import StreamOptions
from service.streams.record import Profile
from service.streams.versions import suiting_baseline
from service.wording import duration, figure

_UNWATCHED = "it would be UNWATCHED during a new warm-up, since it keeps no rows to refit from"


def retune_notes(before: Settings, after: Settings) -> list[str]:
    """Where the false-alarm rate is not what the person who retunes would think."""
    if after.threshold is not None and after.arl != before.arl:
        return [
            f"the threshold is set to {figure(after.threshold)}, which overrides the false-alarm "
            "rate; clear the threshold for the new rate to apply"
        ]
    rates = before.sample_rate, after.sample_rate
    if rates[0] and rates[1] and rates[0] != rates[1] and after.arl == before.arl:
        return [
            f"the false-alarm rate is counted in samples, so it changes from one in "
            f"{duration(after.arl / rates[0])} to one in {duration(after.arl / rates[1])}; "
            "give it as a time to keep it"
        ]
    return []


def foresee(stream: LoadedStream, changes: dict[str, Any]) -> Outcome:
    store, config, *_ = stream.resources
    changes = keeping_findings(stream.profile, changes)
    copy = detector_core.Detector.restore(stream.detector.snapshot())
    try:
        notes = retune_notes(stream.settings, stream.settings.changed(**changes))
        fate = fate_of_baseline(
            store.database, stream.key, stream.state, stream.profile, copy, changes, config
        )
    except ValueError as error:
        raise ProblemError("invalid_settings", explain(error)) from error
    if stream.state == "alarm" and copy.state != "alarm":
        notes.append("it would end the open episode")
    return stream.describe().with_notes(notes + [fate] * (fate == _UNWATCHED))


def fate_of_baseline(
    reader: Reader,
    key: int,
    state: str,
    profile: Profile,
    copy: "detector_core.Detector",
    changes: dict[str, Any],
    config: StreamOptions,
) -> str:
    """It retunes the copy of the stream's detector, which may be older than `state`."""
    before, was_learning = copy.settings, copy.state == "learning"
    wanted = {name: value for name, value in changes.items() if name != "channels" or value}
    check_limits(with_settled_channels(before.changed(**wanted), profile.channel_names), config)
    copy.retune(**wanted)
    if copy.settings.noise_power is not None:
        return "it needs no baseline"
    if state == "learning" and not profile.set_aside:
        return "its warm-up goes on"
    stays = not was_learning or invalidated(before, copy.settings) < Part.BASELINE
    if copy.state != "learning" or (was_learning and stays and state != "learning"):
        return "it keeps its baseline"
    if profile.baseline:
        if found := suiting_baseline(reader, key, profile, copy):
            return f"baseline {found[0].number} would be put back in force"
        kept = baselines.listed(reader, key)
        if any(each.number == profile.baseline and each.kept_bytes for each in kept):
            return f"baseline {profile.baseline} would be refitted from its rows"
    return _UNWATCHED
