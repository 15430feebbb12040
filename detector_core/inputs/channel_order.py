"""Keeps each channel with its baseline when the caller moves, adds or removes columns."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

if TYPE_CHECKING:
    from numpy.typing import NDArray

Item = TypeVar("Item")


@dataclass(frozen=True)
class ChannelOrder:
    """Inside a detector channels never move. `columns` says where the caller now has each.

    It is None for a channel that was removed. The caller has `width` columns in all.
    """

    columns: tuple[int | None, ...]
    width: int

    def __post_init__(self) -> None:
        kept = [column for column in self.columns if column is not None]
        if len(set(kept).intersection(range(self.width))) < len(kept):
            raise ValueError("expected an order that has each channel once")

    @cached_property
    def removed(self) -> list[int]:
        """The detector's own channels that the caller no longer has."""
        return [own for own, column in enumerate(self.columns) if column is None]

    @cached_property
    def added(self) -> list[int]:
        """The caller's columns that the detector has yet to learn."""
        return sorted(set(range(self.width)).difference(self.columns))

    def inward(self, given: Sequence[Item], former: Sequence[Item]) -> tuple[Item, ...]:
        """Something for each of the detector's channels. Removed ones keep their `former`."""
        return tuple(
            former[own] if column is None else given[column]
            for own, column in enumerate(self.columns)
        )

    def outward(self, own: Sequence[Item], fresh: Sequence[Item]) -> tuple[Item, ...]:
        """Something for each of the caller's columns. Added ones get their `fresh`."""
        by_column = dict(zip(self.columns, own, strict=True))
        return tuple(by_column.get(column, fresh[column]) for column in range(self.width))

    def outward_columns(self, own: "NDArray[Any]") -> "NDArray[Any]":
        """The same along an array's last axis, with NaN for the added ones."""
        places = self.outward(range(len(self.columns)), [0] * self.width)
        columns = own.take(places, axis=-1)
        columns[..., self.added] = float("nan")
        return columns

    def own_rows(self, rows: "NDArray[Any]") -> "NDArray[Any]":
        """The caller's rows as the detector takes them, with removed channels missing."""
        rows = rows.take([column or 0 for column in self.columns], axis=1)
        if self.removed:
            rows = rows.astype(float)
            rows[:, self.removed] = float("nan")
        return rows


def moved(
    order: ChannelOrder | None, width: int, places: Sequence[int | None]
) -> ChannelOrder | None:
    """The order once the caller's `width` columns have gone to these `former_places`.

    None is the detector's own order.
    """
    now_at = {place: column for column, place in enumerate(places) if place is not None}
    before = order.columns if order else range(width)
    columns = tuple(None if column is None else now_at.get(column) for column in before)
    return None if columns == tuple(range(len(places))) else ChannelOrder(columns, len(places))


def former_places(before: object, after: object) -> list[int | None] | None:
    """For each channel of the setting `after`, its place in the setting `before`.

    A name keeps its channel wherever it now stands. In a list of the same length, a new name
    renames the channel in its place, unless that channel has moved. Any other new name is a new
    channel, whose place was None. The whole result is None if every channel stays where it is.

    >>> former_places(("a", "b", "c"), ("c", "x", "y")), former_places(("a", "b"), ("x", "b"))
    ([2, 1, None], None)
    >>> former_places(("a", "b"), ("x", "b", "c")), former_places(2, ("1",))
    ([None, 1, None], [1])
    """
    if not isinstance(after, tuple):
        return None
    if isinstance(before, int) and before != len(after):
        numbered = tuple(map(str, range(before)))
        before = None if set(numbered).isdisjoint(after) else numbered
    if not isinstance(before, tuple):
        return None
    old_places, kept = {name: place for place, name in enumerate(before)}, set(after)
    renames = len(before) == len(after)
    places = [
        old_places.get(name, place if renames and before[place] not in kept else None)
        for place, name in enumerate(after)
    ]
    return None if places == list(range(len(before))) else places
