"""The one decorator behind every compiled kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough to vectorise sums, without "nnan" and "ninf", which would compile NaN checks away.
_VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}


def kernel(*, vector_math: bool = False, inline: bool = False) -> Callable[[Function], Function]:
    """Compile on first call, cache on disk, and run without the GIL."""
    compile_function = numba.njit(
        cache=True,
        nogil=True,
        error_model="numpy",
        fastmath=_VECTOR_MATH if vector_math else False,
        inline="always" if inline else "never",
    )
    return cast("Callable[[Function], Function]", compile_function)
