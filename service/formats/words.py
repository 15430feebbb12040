"""Columns of words, such as a mode, become channels where `context` or `active_when` names them.

A decoder may not know the stream's settings, so it keeps such cells beside the values until here.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from detector_core.inputs.words import code_of
from detector_core.numerics.arrays import Floats
from service.formats.batch import Batch
from service.formats.errors import shown
from service.formats.numbers import is_number, is_state


def coded(cells: Sequence[Any], numbers: Floats | None = None) -> tuple[Floats, frozenset[str]]:
    """The cells with a code for each word, and those words. `numbers` has any that were read."""
    known = {cell: _value(cell) for cell in set(cells)}
    values = np.array([known[cell] for cell in cells])
    if numbers is not None:
        values = np.where([is_state(cell) for cell in cells], values, numbers)
    return values, frozenset(cell.strip() for cell in known if type(cell) is str and is_state(cell))


def _value(cell: Any) -> float:
    if is_state(cell):
        return code_of(str(cell))
    try:
        return float(str(cell).replace(",", ".")) if is_number(cell) else np.nan
    except ValueError:
        return np.nan


def with_words(batch: Batch, worded: Collection[str], channels: Sequence[str] | None) -> Batch:
    """With the columns of these names among its values. Unnamed ones go by the `channels`."""
    if not (worded and (batch.words or batch.labels)):
        return batch
    names, values = list(batch.names or ()), batch.values.copy()
    cells_of = {name: batch.labels[name] for name in batch.labels.keys() - batch.excluded}
    cells_of |= batch.words
    if batch.names is None:
        left_out = sorted(map(int, batch.words.keys() - batch.refusals.keys()))
        names = list(map(str, range(values.shape[1] + len(left_out))))
        given = channels or names
        worded = [key for key, name in zip(names, given, strict=False) if name in worded]
        if len(given) != len(names) or not set(map(str, left_out)) <= set(worded):
            return batch
        values = np.insert(
            values, np.subtract(left_out, range(len(left_out))).astype(int), np.nan, 1
        )
    taken, vocabulary = [name for name in worded if name in cells_of], batch.vocabulary
    for name in taken:
        if name not in names:
            names.append(name)
            values = np.column_stack([values, np.full(len(values), np.nan)])
        numbers = values[:, names.index(name)] if name in batch.refusals else None
        values[:, names.index(name)], words = coded(cells_of[name], numbers)
        vocabulary |= words
    noted = tuple(f"left out column {shown(name)}," for name in taken)
    return replace(
        batch,
        values=values,
        names=None if batch.names is None else tuple(names),
        vocabulary=vocabulary,
        labels={name: cells for name, cells in batch.labels.items() if name not in taken},
        words={name: cells for name, cells in batch.words.items() if name not in taken},
        refusals={name: error for name, error in batch.refusals.items() if name not in taken},
        notes=tuple(note for note in batch.notes if not note.startswith(noted)),
    )


def refuse_other_words(batch: Batch) -> Batch:
    """The batch, unless a channel that may not hold words does."""
    for error in batch.refusals.values():
        raise error
    return batch
