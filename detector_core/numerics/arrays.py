"""Array types that the package shares, and aligned storage for its kernels."""

from typing import TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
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
