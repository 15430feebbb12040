"""What Numba's public interface lacks, and why its version is pinned."""

# mypy: disable-error-code="no-untyped-call"

from contextlib import suppress
from typing import Any

from numba.core import caching, codegen, compiler


class SpareCache(caching.FunctionCache):
    """Numba's cache on disk, except that a full disk costs only the next start its speed."""

    def save_overload(self, *arguments: Any) -> None:
        with suppress(OSError):
            super().save_overload(*arguments)


class KernelCompiler(compiler.Compiler):
    """Compiles on one large chunk of Python's stack.

    Up to 3.13, CPython maps and unmaps memory for each call across the edge of a chunk
    (python/cpython#142183). Numba recurses deeply, and would spend a quarter of its time on that.
    """

    def compile_extra(self, function: Any) -> Any:
        return super().compile_extra(function)

    compile_extra.__code__ = compile_extra.__code__.replace(co_stacksize=2**16)


class PartCompiler(compiler.Compiler):
    """Leaves a function unoptimised, to become machine code within the kernels that call it.

    Numba would optimise and assemble it again at every level of its callers.
    `python -m benchmarks.starting` measures what that costs.
    """

    def __init__(self, typing: Any, target: Any, library: Any, *others: Any) -> None:
        super().__init__(typing, target, _Unbuilt(target.codegen(), "part"), *others)


class _Unbuilt(codegen.JITCodeLibrary):
    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    @property
    def codegen(self) -> Any:
        return self

    def set_env(self, *_: Any) -> None:
        pass
