"""Which of a stream's channels each sensor's readings belong to."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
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
    free = _Abbreviations(each for each in known if each not in sources)
    gone, removed = _Abbreviations(removed), set(removed)
    wanted: list[str | None] = []
    for path, name in zip(readings.paths, names, strict=True):
        channel = channel_of.get(name) or (name if name in held and name not in sources else None)
        if channel is None and listed:
            channel = free.of(path)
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
            elif not gone.of(path):
                naming.strangers.append(name)
        if listed and channel is not None and channel not in sources:
            naming.sources[channel] = name
        naming.channels.append(channel)
    return naming


class _Abbreviations:
    def __init__(self, names: Iterable[str]) -> None:
        self._names = names

    @cached_property
    def _by_rarest_part(self) -> dict[str, list[tuple[int, list[str]]]]:
        split = [name.split(".") for name in self._names]
        counts = Counter(part for parts in split for part in parts)
        index = defaultdict(list)
        for place, parts in enumerate(split):
            index[min(parts, key=counts.__getitem__)].append((place, parts))
        return index

    def of(self, path: Path) -> str | None:
        """The longest name whose parts are among the path's, in order, and end with any field."""
        parts = name_of(path).split(".")

        def fits(own: list[str]) -> bool:
            remaining = iter(parts)
            return (not path[-1] or own[-1] == parts[-1]) and all(p in remaining for p in own)

        index = self._by_rarest_part if len(path) > 1 else {}
        candidates = sorted(each for part in set(parts) for each in index.get(part, ()))
        best = max((own for _, own in candidates if fits(own)), key=len, default=None)
        return None if best is None else ".".join(best)
