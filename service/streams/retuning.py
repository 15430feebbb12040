"""Changes a stream's settings as a person or the configuration asks. It blocks."""

from typing import Any

from service.streams import configured, templates
from service.streams.fitting import Fit
from service.streams.loaded import LoadedStream, Outcome


def retune(stream: LoadedStream, changes: dict[str, Any], fit: Fit) -> Outcome:
    profile, before = stream.profile, stream.detector.channel_names or ()
    changes = configured.keeping_findings(profile, changes)
    events = stream.change_settings(changes, fit)
    if stream.activity.readings is not None and "channels" in changes:
        if changes["channels"] is None:
            profile.settings.pop("channels", None)  # sensors may add themselves again
        else:
            stream.joining.sources.clear()  # so that one with other tags can take its channel
    profile.rate_inferred &= "sample_rate" not in changes
    profile.note_removals(before, stream.detector.channel_names or ())
    return stream.save(events)


def inherit(stream: LoadedStream, fit: Fit) -> Outcome:
    """Follow what has changed in the configuration's patterns. Other retuning stands."""
    before = stream.profile.inherited
    now = templates.inherited(stream.name, stream.resources.config.streams)
    changes = configured.inherited_changes(stream.profile, now)
    stream.profile.inherited = now
    try:
        return retune(stream, changes, fit)
    except BaseException:
        stream.profile.inherited = before
        raise
