"""Which channels share a fate, such as the three components of one station."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

_SEED_NAME = re.compile(r"([A-Z0-9]{0,8}\.[A-Z0-9_-]{1,8})\.[A-Z0-9-]{0,8}\.[A-Z0-9_]{1,8}")


class Sensor(NamedTuple):
    """Its name, and the places of its channels."""

    name: str
    columns: tuple[int, ...]


def group_channels(
    names: Sequence[str], given: Mapping[str, Sequence[str]], unwatched: Collection[str] = ()
) -> list[Sensor]:
    """The sensors `given`. Of the other channels, SEED names go by station and the rest by itself.

    >>> [tuple(one) for one in group_channels(["BW.UH3..SHE", "x", "BW.UH3..SHZ", "y"], {})]
    [('BW.UH3', (0, 2)), ('x', (1,)), ('y', (3,))]
    """
    owners = {channel: sensor for sensor, channels in given.items() for channel in channels}
    groups: dict[tuple[bool, str], list[int]] = {}
    for column, name in enumerate(names):
        if name not in unwatched:
            seed = _SEED_NAME.fullmatch(name)
            sensor = owners.get(name) or (seed[1] if seed else name)
            groups.setdefault((name in owners, sensor), []).append(column)
    return [Sensor(name, tuple(columns)) for (_, name), columns in groups.items()]


def check_sensors(given: Mapping[str, Sequence[str]], names: Collection[str]) -> None:
    """Raise ValueError unless each channel that is given exists, and has one sensor."""
    seen: set[str] = set()
    for sensor, channels in given.items():
        for name in channels:
            if name not in names:
                raise ValueError(
                    f"sensor {sensor!r:.60} names {name!r:.60}, which is not among the channels"
                )
            if name in seen:
                raise ValueError(f"sensors holds the channel {name!r:.60} twice; give each once")
            seen.add(name)
