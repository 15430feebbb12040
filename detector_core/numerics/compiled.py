"""The one decorator behind every compiled kernel."""

import ast
import hashlib
import inspect
import sys
from collections.abc import Callable
from functools import cache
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

    def decorate(function: Function) -> Function:
        # Numba files a kernel under its name and watches only its own file, so after an upgrade
        # it would go on running old code that the kernel had taken in from other files.
        function.__qualname__ += f"_{_fingerprint(function.__module__)}"
        return cast("Function", compile_function(function))

    return decorate


@cache
def _fingerprint(module: str) -> str:
    """Of the source of a module and of all it imports from this package, however indirectly."""
    found, waiting = {module}, [module]
    while waiting:
        imported = _source_and_imports(waiting.pop())[1] - found
        found |= imported
        waiting += imported
    sources = "".join(_source_and_imports(name)[0] for name in sorted(found))
    return hashlib.sha256(sources.encode()).hexdigest()[:8]


@cache
def _source_and_imports(module: str) -> tuple[str, frozenset[str]]:
    source = inspect.getsource(sys.modules[module])
    names = set()
    for node in ast.parse(source).body:
        if isinstance(node, ast.ImportFrom) and (node.module or "").startswith("detector_core"):
            for alias in node.names:
                submodule = f"{node.module}.{alias.name}"
                names.add(submodule if submodule in sys.modules else str(node.module))
    return source, frozenset(names)
