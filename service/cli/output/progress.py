"""A progress bar on standard error, where that is a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

Advance = Callable[[int, float | None], None]


@contextmanager
def progress_bar(verb: str) -> Iterator[Advance]:
    """Gives a function to call with the samples done, and the fraction done if it is known."""
    bar = Progress(
        TextColumn(verb),
        BarColumn(),
        TaskProgressColumn(),
        TextColumn("{task.fields[samples]:,} samples"),
        TimeRemainingColumn(),
        console=Console(stderr=True, soft_wrap=True),
        transient=True,
        # Lines printed meanwhile go above the bar, unless they are bound for a file or a pipe.
        redirect_stdout=sys.stdout.isatty(),
        disable=not sys.stderr.isatty(),
    )
    with bar:
        task = bar.add_task(verb, total=None, samples=0)

        def advance(samples: int, fraction: float | None) -> None:
            total = None if fraction is None else 1
            bar.update(task, samples=samples, completed=fraction, total=total)

        yield advance
