"""Keeps each channel with its baseline when the caller moves it to another column."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeVar

Item = TypeVar("Item")


@dataclass(frozen=True)
class ChannelOrder:
    """Inside a detector channels never move. `columns` says where the caller now has each."""

    columns: tuple[int, ...]

    def __post_init__(self) -> None:
        if sorted(self.columns) != list(range(len(self.columns))):
            raise ValueError("expected an order that has each channel once")

    def inward(self, given: Sequence[Item]) -> tuple[Item, ...]:
        """Something for each of the caller's columns, in the detector's own order."""
        return tuple(given[column] for column in self.columns)

    def outward(self, own: Sequence[Item]) -> tuple[Item, ...]:
        """The reverse of `inward`."""
        by_column = dict(zip(self.columns, own, strict=True))
        return tuple(by_column[column] for column in range(len(own)))


def moved(order: ChannelOrder | None, places: Sequence[int | None]) -> ChannelOrder | None:
    """The order once the caller's columns have come from these `former_places`.

    A new channel takes over from one that has gone. None is the detector's own order.
    """
    now_at = {place: column for column, place in enumerate(places)}
    newcomers = (column for column, place in enumerate(places) if place is None)
    plain = tuple(range(len(places)))
    columns = tuple(
        now_at[column] if column in now_at else next(newcomers)
        for column in (order.columns if order else plain)
    )
    return None if columns == plain else ChannelOrder(columns)


def former_places(before: object, after: object) -> list[int | None] | None:
    """For each channel of the setting `after`, its place in the setting `before`.

    A name keeps its channel wherever it now stands. A new name renames the channel in its place,
    unless that channel has moved: then it is a new channel, whose place was None. The whole result
    is None if every channel stays where it is, as unnamed ones always do.

    >>> former_places(("a", "b", "c"), ("c", "x", "y")), former_places(("a", "b"), ("x", "b"))
    ([2, 1, None], None)
    """
    if not (isinstance(before, tuple) and isinstance(after, tuple) and len(before) == len(after)):
        return None
    old_places, kept = {name: place for place, name in enumerate(before)}, set(after)
    places = [
        old_places.get(name, None if before[place] in kept else place)
        for place, name in enumerate(after)
    ]
    return None if places == list(range(len(places))) else places
