"""Array types that the package shares, and aligned storage for its kernels."""

from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complexfloating[Any, Any]]
Integers: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Records: TypeAlias = NDArray[np.void]

_Number = TypeVar("_Number", bound=np.generic)
_CACHE_LINE_BYTES = 64


def aligned_zeros(shape: tuple[int, int], dtype: type[_Number]) -> NDArray[_Number]:
    """A matrix that starts on a cache line."""
    size, item_bytes = shape[0] * shape[1], np.dtype(dtype).itemsize
    block = np.zeros(size + _CACHE_LINE_BYTES // item_bytes, dtype)
    skip = -block.ctypes.data % _CACHE_LINE_BYTES // item_bytes
    return block[skip : skip + size].reshape(shape)


def unit_vector(vector: Floats) -> Floats:
    """The vector at unit length with its largest entry positive; all entries alike for zeros."""
    largest = vector[np.argmax(np.abs(vector))]
    scaled = vector / largest if largest else np.ones(len(vector))
    return scaled / np.linalg.norm(scaled)


def bytes_of(arrays: list[NDArray[np.generic]]) -> list[bytes]:
    """Copies for `refill`. They are bytes, since NumPy copies records one field at a time."""
    return [array.tobytes() for array in arrays]


def refill(arrays: list[NDArray[np.generic]], saved: list[bytes]) -> None:
    """Give the arrays the values that they had."""
    for array, data in zip(arrays, saved, strict=True):
        array[...] = np.frombuffer(data, array.dtype).reshape(array.shape)
