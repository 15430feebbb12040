"""Alarms paired with their ends, and the table that shows them."""

import sys
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from service.cli.output.event_lines import Event, cause_note, duration, leading_channels
from service.cli.output.terminal import printable


@dataclass
class Episode:
    alarm: Event
    clear: Event | None = None


def print_episodes(episodes: list[Episode], sample_rate: float | None, holds: bool) -> None:
    """`holds`: whether alarms have ends, as they do under after_alarm=hold."""
    timed = any(episode.alarm["time"] for episode in episodes)
    columns: dict[str, list[str]] = {}
    for number, episode in enumerate(episodes, 1):
        alarm, clear = episode.alarm, episode.clear
        row = {"#": str(number)}
        if timed:
            row["Alarm (UTC)"] = (alarm["time"] or "")[:23].replace("T", " ").removesuffix("Z")
        elif sample_rate:
            row["Seconds"] = f"{alarm['index'] / sample_rate:.{2 if sample_rate > 1 else 0}f}"
        row |= {"Sample": str(alarm["index"]), "Onset": str(alarm["onset_index"])}
        if holds:
            row["Lasted"] = _lasted(clear, sample_rate)
        row |= {
            "SNR": _rounded(alarm["snr"]),
            "Channels": leading_channels(alarm) + cause_note(alarm),
        }
        for heading, cell in row.items():
            columns.setdefault(heading, []).append(printable(cell))
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for heading, cells in columns.items():
        if heading == "Channels":
            table.add_column(heading, overflow="fold")
        else:
            table.add_column(heading, justify="right", min_width=max(map(len, [heading, *cells])))
    for cells_of_row in zip(*columns.values(), strict=True):
        table.add_row(*map(Text, cells_of_row))
    # In a file or a pipe, an episode stays on one line.
    console = Console(width=None if sys.stdout.isatty() else 1000)
    with console.capture() as drawn:
        console.print(table)
    print(*map(str.rstrip, drawn.get().splitlines()), sep="\n")


def _lasted(clear: Event | None, sample_rate: float | None) -> str:
    if clear is None:
        return "to the end"
    seconds = clear["duration_seconds"]
    if seconds is None and sample_rate:
        seconds = clear["duration"] / sample_rate
    return str(clear["duration"]) if seconds is None else duration(seconds)


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if 100 <= number < 1e7 else f"{number:.3g}"
