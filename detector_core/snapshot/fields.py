"""What the parts of a detector use to save their state and to take it back."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from detector_core.numerics.arrays import Records

# A tree of JSON values and arrays. It says what the state means, and not how a kernel holds it.
State: TypeAlias = dict[str, Any]


def checked(state: Mapping[str, Any], name: str, *shape: int) -> NDArray[Any]:
    """A saved array of this shape; -1 is any length. Kernels check no bounds, so this must."""
    array = state.get(name)
    if not isinstance(array, np.ndarray):
        raise ValueError(f"the state has no array {name!r}")
    sizes = zip(shape, array.shape, strict=False)
    if array.ndim != len(shape) or any(wanted not in (-1, found) for wanted, found in sizes):
        raise ValueError(f"expected {name!r} of shape {shape}, got {array.shape}")
    return array


def fields_of(records: Records | np.void) -> State:
    """Copies of the fields by name, so that the record's layout is no part of the format."""
    return {name: records[name].copy() for name in records.dtype.names or ()}


def fill_fields(records: Records | np.void, saved: State) -> None:
    """Set the fields from `fields_of`. One that was added since keeps the value that it has."""
    for name, value in saved.items():
        records[name] = value


@dataclass
class Saved:
    """A dataclass that is saved by its fields' names. `Annotated` gives shapes and record types.

    In a shape, "k" is the number of channels, "d" the size of a white sample, and "*" any size.
    Another name stands for one size throughout, and with "?" also for zero.
    """

    def state(self) -> State:
        """The fitted and running values by what they mean, without padding."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        records = (n for n, v in values.items() if isinstance(v, np.ndarray) and v.dtype.names)
        return values | {name: fields_of(values[name]) for name in records}

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        """What `state` saved, given the channel count and the white samples' size."""
        sizes, values = {"k": width, "2k": 2 * width, "d": dimension}, {}
        for field in fields(cls):
            value = state[field.name]
            shape, *dtype = getattr(field.type, "__metadata__", [""])
            if dtype:
                first = np.atleast_1d(next(iter(value.values())))
                value = np.zeros(first.shape[: len(shape.split())], *dtype)
                fill_fields(value, state[field.name])
            for array in (value if isinstance(value, list) else [value]) if shape else ():
                found = zip(shape.split(), (*np.shape(array), 0, 0, 0), strict=False)
                checked({field.name: array}, field.name, *(_size(*one, sizes) for one in found))
            values[field.name] = value
        return cls(**values)


def _size(name: str, found: int, sizes: dict[str, int]) -> int:
    if name == "*" or (name.endswith("?") and not found):
        return found
    return int(name) if name.isdigit() else sizes.setdefault(name.rstrip("?"), found)
