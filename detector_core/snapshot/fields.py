"""What the parts of a detector use to save their state and to take it back."""

from collections.abc import Mapping
from typing import Any, TypeAlias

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
