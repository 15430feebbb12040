"""Folders of machines' files, and the periods that are left out of their training."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from detector_core.settings import Settings, parse_duration
from service.cli.failure import CommandError
from service.cli.output.terminal import note
from service.formats.batch import Batch, match_channels
from service.formats.errors import listed
from service.formats.file_sets import without_date

if TYPE_CHECKING:
    from detector_core.monitoring.history import History
    from service.formats.maintenance_log import LogEntry

Period = tuple[int, int]  # in nanoseconds, and without its end
FOR_EVER = (-(2**63) + 1, 2**63 - 1)


def lead_of(text: str | None) -> int | None:
    try:
        return None if text is None else round(min(parse_duration(text), 1e9) * 1e9)
    except ValueError as error:
        raise CommandError(f"--lead: {error}") from None


def machines_in(paths: Sequence[Path], name: str | None, log: Path | None) -> dict[str, list[Path]]:
    """With a `name`, all are that machine's. A date in a file's name is ignored."""

    def within(folder: Path) -> list[Path]:
        found = (path for path in folder.iterdir() if not path.name.startswith((".", "~$")))
        return sorted(path for path in found if not (log and path.samefile(log)))

    machines: dict[str, list[Path]] = defaultdict(list)
    for given in paths:
        for path in within(given) if given.is_dir() else [given]:
            files = [each for each in within(path) if each.is_file()] if path.is_dir() else [path]
            machines[name or (path.name if path.is_dir() else without_date(path))] += files
    if not any(machines.values()):
        raise CommandError(f"there are no files in {listed(list(map(str, paths)))}")
    return {machine: files for machine, files in machines.items() if files}


def note_strangers(log: "Sequence[LogEntry]", machines: Iterable[str]) -> None:
    names = list(machines)
    if others := {e.machine or "": None for e in log if not any(map(e.is_of, names))}:
        note(f"note: the log also names {listed(list(others))}; the machines are {listed(names)}")


def gathered(
    batches: Iterable[Batch],
    settings: Settings,
    names: Sequence[str],
    span: Period,
    excluded: Sequence[Period],
    advance: Callable[[int], None],
) -> "History":
    """The rows to train on. Those outside the span count for nothing."""
    from detector_core.monitoring.history import History  # which needs Numba

    history, position = History(settings, names), 0
    for batch in batches:
        values, times, left_out = match_channels(batch, tuple(names)), batch.nanoseconds, None
        if times is not None:
            inside = (times >= span[0]) & (times < span[1])
            values, times, left_out = values[inside], times[inside], ~inside[inside]
            for start, stop in excluded:
                left_out |= (times >= start) & (times < stop)
        elif excluded or span != FOR_EVER:
            raise CommandError("the samples have no times, so no period of them can be chosen")
        history.add(values, times, history.offered, left_out)
        advance(position := position + len(batch))
    return history
