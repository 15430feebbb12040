"""Files as one run of samples, with the settings that they imply. `detect` and `send` share it."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from detector_core.inputs.per_channel import resolved
from detector_core.settings import Settings
from service.cli.failure import CommandError
from service.cli.output.terminal import note
from service.formats.batch import Batch, join_batches, likely_labels, match_channels
from service.formats.column_names import unit_after_name
from service.formats.columns.roles import rises_evenly
from service.formats.errors import FormatError, listed
from service.formats.files import Files
from service.formats.options import ReadOptions
from service.formats.times.sample_rate import infer_sample_rate
from service.join.joiner import lateness_in

_ROWS_FOR_RATE = 2000
_FEWEST_ROWS_FOR_RATE = 50
_ROWS_FOR_RAMP = 32
_WORDED = ("context", "active_when")


def count_active(batches: Iterable[Batch], settings: dict[str, Any]) -> int:
    """How many of the rows a warm-up with these settings would take."""
    if not settings.get("active_when"):
        return sum(map(len, batches))
    from detector_core.monitoring.gate import Gate, Operation  # which needs Numba

    own, operation, position, count = Settings(**settings), Operation(), 0, 0
    names = own.names_of(own.channel_count or 0)
    gate = Gate(own, names)
    for batch in batches:
        times = batch.nanoseconds
        active = gate.active(gate.valid(match_channels(batch, names)), times, position, operation)
        count += len(batch) if active is None else int(active.sum())
        position += len(batch)
    return count


class Recording:
    """Reads the first samples at once, to learn the channels and the sample rate."""

    def __init__(
        self,
        paths: Sequence[Path],
        options: ReadOptions,
        given: dict[str, Any],
        *,
        urgent: bool = False,
        worded: Sequence[str] = (),
    ) -> None:
        """`urgent`: do not hold up a slow pipe to find its rate, unless a setting needs one.

        The `worded` channels may hold words, as may those that the settings given leave unwatched.
        """
        self._urgent = urgent
        self._reported: set[str] = set()
        joining = Settings(**{name: given.get(name) for name in ("sample_rate", "max_lateness")})
        lateness = lateness_in(joining.max_lateness)
        worded = *worded, *Settings(**{name: given.get(name) for name in _WORDED}).unwatched
        self.files = Files(paths, options, self._tell, joining.sample_rate, lateness, worded)
        self._options = options
        self._given = given
        self._ahead: Iterator[Batch] | None = iter(self.files)
        self.first = self._read_first(self._ahead)
        self.names = self._choose_names()
        self.width = len(self.names) if self.names else self.first.values.shape[1]
        self.sample_rate = self._choose_rate()
        self._refuse_ramp(self.first.values)

    @property
    def settings(self) -> dict[str, Any]:
        """The settings given, and those that the files add."""
        return self._given | {"channels": self.names or self.width, "sample_rate": self.sample_rate}

    def unit_of(self, name: str) -> str | None:
        """As the files state it."""
        return self.first.units.get(name) or unit_after_name(name)

    @property
    def settings_with_units(self) -> dict[str, Any]:
        """For a server, which is sent only the numbers. It finds a unit in a name by itself."""
        settings, names = self.settings, self.names or ()
        given = settings.get("per_channel") or {}
        stated = {
            name: given.get(name, {}) | {"unit": self.first.units[name]}
            for name, own in zip(names, resolved(given, names), strict=True)
            if name in self.first.units and "unit" not in own
        }
        return settings | {"per_channel": given | stated} if stated else settings

    def __iter__(self) -> Iterator[Batch]:
        """Every batch, with its channels in one order. Only regular files can be read twice."""
        ahead, self._ahead = self._ahead, None
        early, empty = np.empty((0, self.width)), np.arange(self.width)
        for batch in self.files if ahead is None else chain([self.first], ahead):
            values = self._in_order(batch)
            if len(early) < _ROWS_FOR_RAMP:
                early = np.concatenate([early, values[:_ROWS_FOR_RAMP]])
                self._refuse_ramp(early)
            empty = empty[np.isnan(values[:, empty]).all(axis=0)]
            yield Batch(values, self.names, self._times(batch), vocabulary=batch.vocabulary)
        if len(empty):
            names = [self.names[place] if self.names else str(place) for place in empty]
            self._tell(f"there is no value at all for {listed(names)}")

    def if_shorter_than(self, rows: int) -> list[Batch] | None:
        """All its batches, which stay to be read. None for a pipe, which may never end."""
        if not self.files.are_regular or self._ahead is None:
            return None
        read, rows = [], rows - len(self.first)
        while rows > 0 and (batch := next(self._ahead, None)) is not None:
            read.append(batch)
            rows -= len(batch)
        self._ahead = chain(read, self._ahead)
        return [self._as_read(batch) for batch in (self.first, *read)] if rows > 0 else None

    def _as_read(self, batch: Batch) -> Batch:
        return Batch(self._in_order(batch), self.names, batch.times)

    def _tell(self, message: str) -> None:
        if message not in self._reported:
            self._reported.add(message)
            note(f"note: {message}")

    def _read_first(self, batches: Iterator[Batch]) -> Batch:
        """The first batch, grown until its times can give a rate."""
        read = [next(batches)]
        first, rows = read[0], len(read[0])
        needs_rate = {"band", "false_alarm_every", "cycles", "settle"} & set(
            self._given
        ) or not self._urgent
        needs_rate = needs_rate and "sample_rate" not in self._given
        timed = first.times is not None or first.elapsed is not None
        wanted = _FEWEST_ROWS_FOR_RATE if self.files.are_regular or needs_rate else 0
        while timed and rows < wanted and (batch := next(batches, None)) is not None:
            if batch.names != first.names or batch.values.shape[1] != first.values.shape[1]:
                self._ahead = chain([batch], batches)
                break
            read.append(batch)
            rows += len(batch)
        return join_batches(read)

    def _choose_names(self) -> tuple[str, ...] | None:
        channels, width = self._given.get("channels"), self.first.values.shape[1]
        if isinstance(channels, int) and channels != width:
            raise CommandError(
                f"--channels is {channels} but {self.files.current_name} has {width}; "
                "pick some with --columns or --exclude"
            )
        names = tuple(channels) if isinstance(channels, list | tuple) else self.first.names
        labels = likely_labels(names)
        if labels and not self._options.columns:
            self._tell(f"taking {listed(labels)} as channels; if they are labels, use --exclude")
        return names

    def _choose_rate(self) -> float | None:
        given: float | None = self._given.get("sample_rate")
        first = self.first.rows(slice(_ROWS_FOR_RATE))
        too_few = len(first) < _FEWEST_ROWS_FOR_RATE and not self.files.are_regular
        found = first.sample_rate if too_few else infer_sample_rate(first)
        if given is not None and found is not None and abs(given / found - 1) > 0.02:
            self._tell(f"--sample-rate is {given:g} Hz, but the times suggest {found:g} Hz")
        return found if given is None else given

    def _in_order(self, batch: Batch) -> Any:
        name = self.files.current_name
        if batch.sample_rate and self.first.sample_rate not in (None, batch.sample_rate):
            raise CommandError(
                f"{name} is at {batch.sample_rate:g} Hz but what came before is at "
                f"{self.first.sample_rate:g} Hz; bring them to one rate with --resample"
            )
        try:
            values = match_channels(batch, self.names or tuple(map(str, range(self.width))))
        except FormatError as error:
            raise error.at(name) from None
        if self.names and batch.names and len(batch.names) < len(self.names):
            absent = [each for each in self.names if each not in batch.names]
            self._tell(f"{name} has no {listed(absent)}; counted as missing")
        return values

    def _times(self, batch: Batch) -> Any:
        if batch.start_time is None:
            return batch.times
        if self.sample_rate is None:
            raise CommandError(f"{self.files.current_name}: start_time needs --sample-rate")
        steps = np.rint(np.arange(len(batch)) * (1e9 / self.sample_rate))
        return batch.start_time + steps.astype("timedelta64[ns]")

    def _refuse_ramp(self, values: Any) -> None:
        """An array has no header to say that its first column is a clock, so the user must."""
        options = self._options
        if self.first.names or options.time_column or options.columns:
            return
        if len(values) < _ROWS_FOR_RAMP or values.shape[1] < 2:
            return
        with np.errstate(all="ignore"):
            ramps = [rises_evenly(values[:500, place], 0.01) for place in (0, 1)]
        if ramps == [True, False]:
            raise CommandError(
                f"{self.files.current_name}: column 0 rises evenly, like a time or a row number; "
                "say --time-column 0 or --exclude 0, or --time-column none if it is a sensor"
            )
