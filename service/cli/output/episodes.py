"""Alarms paired with their ends, and the table that shows them."""

import sys
from collections import defaultdict
from dataclasses import dataclass

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from service.cli.output.terminal import printable
from service.wording import Event, cause_note, duration, frequency, leading_channels

_MOST_OF_IT = 0.7
_SENSORS_SHOWN = 32
_LONGEST_RULE = 100
_EXPLAINED = 20


@dataclass
class Episode:
    alarm: Event
    clear: Event | None = None
    whole: Event | None = None  # its clear, or the one that it would get at the recording's end

    @property
    def described(self) -> Event:
        """The event that knows most of it."""
        return self.whole if self.whole and self.whole["channels"] else self.alarm

    def arrivals(self, sensors: dict[str, str]) -> dict[str, int]:
        """Where it began on each sensor that stood out, earliest first. `sensors` is by channel."""
        onsets = [
            (channel["onset_index"], sensors[channel["name"]])
            for channel in self.described["channels"]
            if channel.get("onset_index") is not None and channel["name"] in sensors
        ]
        first: dict[str, int] = {}
        for onset, sensor in sorted(onsets):
            first.setdefault(sensor, onset)
        return first

    def sits_on_one_sensor(self, sensors: dict[str, str]) -> bool:
        shares: dict[str | None, float] = defaultdict(float)
        for channel in self.described["channels"]:
            shares[sensors.get(channel["name"])] += channel["share"]
        return max(shares.values()) >= _MOST_OF_IT and len(self.arrivals(sensors)) <= 1


def print_episodes(
    episodes: list[Episode], sample_rate: float | None, sensors: dict[str, str], holds: bool
) -> None:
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
        if alarm.get("frequency") is not None:
            row["Frequency"] = frequency(episode.described)
        row |= {
            "SNR": _rounded(episode.described["snr"]),
            "Channels": leading_channels(episode.described)
            + cause_note({**alarm, **episode.described})
            + _arrivals(episode.arrivals(sensors), sample_rate),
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
    heading, rule, *lines = map(str.rstrip, drawn.get().splitlines())
    print(heading, rule if sys.stdout.isatty() else rule[:_LONGEST_RULE], *lines, sep="\n")
    for number, episode in enumerate(episodes[:_EXPLAINED], 1):
        whole = episode.whole or {}
        # How far it went is news only where a level has changed.
        grew = whole.get("channels") and whole["channels"][0]["change"] in ("rise", "fall")
        grew = grew and whole["channels"][0]["measured"] != episode.alarm["channels"][0]["measured"]
        said = filter(
            None, [episode.alarm.get("explanation"), whole["explanation"] if grew else None]
        )
        if text := " ".join(said):
            print(printable(f"Episode {number}: {text}"))
    if episodes[_EXPLAINED:]:
        print("--json explains the other episodes too.")


def _arrivals(onsets: dict[str, int], sample_rate: float | None) -> str:
    if len(onsets) < 2:
        return ""
    (name, first), *later = list(onsets.items())[:_SENSORS_SHOWN]
    delays = [
        f"{sensor} +{duration((onset - first) / sample_rate) if sample_rate else onset - first}"
        for sensor, onset in later
    ]
    more = f" and {len(onsets) - _SENSORS_SHOWN} more" if len(onsets) > _SENSORS_SHOWN else ""
    return f"; began on {name}, then {', '.join(delays)}{more}"


def _lasted(clear: Event | None, sample_rate: float | None) -> str:
    if clear is None:
        return "to the end"
    seconds = clear["duration_seconds"]
    if seconds is None and sample_rate:
        seconds = clear["duration"] / sample_rate
    return str(clear["duration"]) if seconds is None else duration(seconds)


def _rounded(number: float) -> str:
    return f"{number:,.0f}" if 100 <= number < 1e7 else f"{number:.3g}"
