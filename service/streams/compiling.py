"""Compiles on a thread that can be called off: an interpreter that exits under LLVM crashes."""

import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from numba.core import event

from detector_core.rehearsal import compile_kernels


def compile_kernels_until(is_called_off: Callable[[], bool]) -> None:
    listener = _BetweenKernels(is_called_off)
    with event.install_listener("numba:compile", listener), suppress(_CalledOff):
        compile_kernels()


class _CalledOff(BaseException):
    pass


class _BetweenKernels(event.Listener):
    """Interrupts only its own thread, and only where nothing is half compiled."""

    def __init__(self, is_called_off: Callable[[], bool]) -> None:
        self._is_called_off, self._thread = is_called_off, threading.get_ident()
        self._depth = 0

    def on_start(self, started: Any) -> None:
        if threading.get_ident() == self._thread:
            self._depth += 1
            if self._depth == 1 and self._is_called_off():
                raise _CalledOff

    def on_end(self, ended: Any) -> None:
        if threading.get_ident() == self._thread:
            self._depth -= 1
