"""The two decorators behind all compiled code: a `kernel`, and a `part` of one.

Every kernel costs a new machine's first run a tenth of a second or more. So only a loop over
samples that NumPy cannot express is a kernel, and its caller gives it room to work in.
"""

import gc
import hashlib
import inspect
import re
import sys
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from detector_core.numerics.numba_private import KernelCompiler, PartCompiler, SpareCache

Function = TypeVar("Function", bound=Callable[..., Any])

# Enough to vectorise sums, without "nnan" and "ninf", which would compile NaN checks away.
_VECTOR_MATH = {"reassoc", "contract", "nsz", "arcp"}
_IMPORT = re.compile(r"^from (detector_core\S*) import (\([^)]*|.*)", re.MULTILINE)
_kernels: list[Any] = []
_spare_folders: list[str] = []


def kernel(*, vector_math: bool = False, allocates: bool = False) -> Callable[[Function], Function]:
    """Compile on first call, cache on disk if there is a place, and run without the GIL.

    Only a kernel that `allocates` counts references, and so may make or return an array.
    """

    def decorate(function: Function) -> Function:
        # Numba files a kernel under its name and watches only its own file, so after an upgrade
        # it would go on running old code that the kernel had taken in from other files.
        function.__qualname__ += f"_{_fingerprint(function.__module__)}"
        options = _options(vector_math, allocates)
        compiled = numba.njit(nogil=True, pipeline_class=KernelCompiler, **options)(function)
        _kernels.append(compiled)
        _keep_on_disk(compiled)
        return cast("Function", compiled)

    return decorate


def part(*, vector_math: bool = False) -> Callable[[Function], Function]:
    """Inline into the kernels that call it. Called from Python, it is plain Python."""
    options = _options(vector_math, allocates=False)
    decorate = register_jitable(forceinline=True, pipeline_class=PartCompiler, **options)
    return cast("Callable[[Function], Function]", decorate)


def offer_cache_folder(folder: str) -> None:
    """For kernels yet to be called, if none of Numba's own places can be written."""
    _spare_folders[:] = [folder]
    for compiled in _kernels:
        _keep_on_disk(compiled)


def is_cached_kernel(dispatcher: Any) -> bool:
    """Whether another process will find what this one compiles."""
    return dispatcher in _kernels and dispatcher.stats.cache_path is not None


def _options(vector_math: bool, allocates: bool) -> dict[str, Any]:
    options = {"fastmath": vector_math and _VECTOR_MATH, "_nrt": allocates}
    return options | {"error_model": "numpy", "no_cfunc_wrapper": True}


def _keep_on_disk(compiled: Any) -> None:
    settings = vars(numba.config)
    for folder in (settings["CACHE_DIR"], *_spare_folders):
        settings["CACHE_DIR"] = folder
        with suppress(RuntimeError):  # neither that nor any of Numba's own can be written
            compiled._cache = SpareCache(compiled.py_func)  # type: ignore[no-untyped-call]
            return


def _warn_terminal(notice: str) -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        with suppress(Warning):  # where warnings are errors
            warnings.warn_explicit(notice, UserWarning, "subspace-cusum", 0)


class _WhileCompiling(event.Listener):
    """Says once why the call is slow, and pauses the collector, which takes a tenth of the time."""

    tell: Callable[[str], None] = staticmethod(_warn_terminal)
    _depth = 0
    _was_collecting = _has_told = False

    def on_start(self, started: Any) -> None:
        if (dispatcher := started.data["dispatcher"]) in _kernels:
            self._tell(is_cached_kernel(dispatcher))
            if not self._depth:
                self._was_collecting = gc.isenabled()
            self._depth += 1
            gc.disable()

    def on_end(self, ended: Any) -> None:
        if ended.data["dispatcher"] in _kernels:
            self._depth -= 1
            if self._was_collecting and not self._depth:
                gc.enable()

    def _tell(self, is_cached: bool) -> None:
        if not self._has_told:
            self._has_told = True
            often = "once" if is_cached else "at every start, until NUMBA_CACHE_DIR can be written"
            self.tell(f"compiling the detector, which takes some seconds; it happens {often}")


event.register("numba:compile", _while_compiling := _WhileCompiling())


def tell_of_compiling(tell: Callable[[str], None]) -> None:
    """Give the notice to `tell`, and not to a terminal."""
    _while_compiling.tell = tell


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
    return source, frozenset(
        f"{package}.{name}" if f"{package}.{name}" in sys.modules else package
        for package, names in _IMPORT.findall(source)
        for name in re.findall(r"\w+", names)
    )
