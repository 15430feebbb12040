"""Shares a first run's compiling with a second core. Numba compiles on only one in a process."""

import os
import signal
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from numba.core import event

from detector_core.numerics.compiled import is_cached_kernel
from detector_core.rehearsal import compile_last_kernels


@contextmanager
def compiling_ahead(*, learned: bool) -> Iterator[None]:
    """If anything has to be compiled, a child puts the run's later kernels in the cache."""
    helper = _Helper(learned)
    try:
        with event.install_listener("numba:compile", helper):
            yield
    finally:
        if helper.child:
            os.kill(helper.child, signal.SIGKILL)
            os.waitpid(helper.child, 0)


class _Helper(event.Listener):
    def __init__(self, learned: bool) -> None:
        self._learned = learned
        self._may_fork = sys.platform == "linux" and len(os.sched_getaffinity(0)) > 1
        self.child = 0

    def on_start(self, started: Any) -> None:
        if self._may_fork and is_cached_kernel(started.data["dispatcher"]):
            self._may_fork = False
            # The only other thread draws the progress bar, whose locks the child never takes.
            with warnings.catch_warnings(action="ignore"), suppress(OSError):
                if (child := os.fork()) == 0:
                    try:
                        compile_last_kernels(learned=self._learned)
                    finally:
                        os._exit(0)
                self.child = child

    def on_end(self, ended: Any) -> None:
        pass
