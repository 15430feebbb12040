"""Which of a stream's channels each sensor's readings belong to."""

from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from service.formats.readings import Path, Readings, name_of


class Naming(NamedTuple):
    channels: list[str | None]  # for each path; None where it is left out
    strangers: list[str]  # that the stream does not have, and did not remove
    sources: dict[str, str]  # the channels that have found their sensors just now


def name_readings(
    readings: Readings,
    known: Sequence[str],
    sources: Mapping[str, str],
    removed: Collection[str],
    worded: Collection[str],
    *,
    listed: bool,
) -> Naming:
    """Unless the user has `listed` the channels, every new sensor becomes one.

    A sensor of booleans or words does so only if it is among the `worded`.

    A listed name may leave out parts of a sensor's, as "north" does of "bridge.a.north". It then
    keeps to the first sensor that fits, so that two are never merged.
    """
    names, held = readings.names, set(known)
    channel_of = {source: channel for channel, source in sources.items()}
    wanted: list[str | None] = []
    for path, name in zip(readings.paths, names, strict=True):
        channel = channel_of.get(name) or (name if name in held and name not in sources else None)
        if channel is None and listed:
            channel = _abbreviation(path, [each for each in known if each not in sources])
        wanted.append(channel)
    claims = Counter(channel for channel, _ in set(zip(wanted, names, strict=True)))
    naming = Naming([], [], {})
    for path, name, channel in zip(readings.paths, names, wanted, strict=True):
        if channel is not None and claims[channel] > 1 and channel != name:
            channel = None
        is_unwanted = (path in readings.switches and name not in worded) or name in removed
        if channel is None and not is_unwanted:
            if not listed:
                channel = name
            elif not _abbreviation(path, removed):
                naming.strangers.append(name)
        if listed and channel is not None and channel not in sources:
            naming.sources[channel] = name
        naming.channels.append(channel)
    return naming


def _abbreviation(path: Path, names: Collection[str]) -> str | None:
    """The longest name whose parts are among the path's, in order, and end with any field."""
    if len(path) < 2:
        return None
    parts = name_of(path).split(".")

    def fits(name: str) -> bool:
        own, remaining = name.split("."), iter(parts)
        return (not path[-1] or own[-1] == parts[-1]) and all(part in remaining for part in own)

    return max(filter(fits, names), key=lambda name: name.count("."), default=None)
