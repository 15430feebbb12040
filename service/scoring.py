"""Scores a run's episodes against the events that are known to have happened. All is in rows."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

Period = tuple[int, int]  # the first row, and the one after the last


class Score(NamedTuple):
    first_alarms: list[int | None]  # in each event's period
    other_alarms: list[int]
    normal_rows: int
    held_rows: int  # of those, in alarm


def score(
    episodes: Sequence[Period],
    events: Sequence[Period],
    watched: Period,
    ignored: Iterable[Period] = (),
) -> Score:
    """An event is found by a new alarm within its period; one that is already open does not count.

    >>> score([(12, 30), (50, 60)], [(10, 20), (25, 28)], (0, 100))
    Score(first_alarms=[12, None], other_alarms=[50], normal_rows=87, held_rows=17)
    """
    excused = [*events, *ignored]
    edges = np.unique(np.clip(np.ravel([watched, *episodes, *excused]), *watched))
    starts, lengths = edges[:-1], np.diff(edges)

    def among(rows: np.ndarray, periods: Sequence[Period]) -> np.ndarray:
        first, after = np.sort(np.reshape(periods, (-1, 2)), axis=0).T
        return np.asarray(
            np.searchsorted(first, rows, "right") > np.searchsorted(after, rows, "right")
        )

    alarms, normal = np.array([start for start, _ in episodes], int), ~among(starts, excused)
    inside = [alarms[(alarms >= start) & (alarms < stop)] for start, stop in events]
    return Score(
        [int(own.min()) if len(own) else None for own in inside],
        alarms[among(alarms, [watched]) & ~among(alarms, excused)].tolist(),
        int(lengths[normal].sum()),
        int(lengths[normal & among(starts, episodes)].sum()),
    )
