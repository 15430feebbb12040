"""The expectation of a baseline by itself, to say afterwards what was expected of stored rows."""

from itertools import pairwise

import numpy as np

from detector_core.baseline.learned import LEVEL_STAGES, LearnedBaseline, offsets_of
from detector_core.baseline.protocol import NO_FAULTS
from detector_core.baseline.stage import Block, Stage
from detector_core.inputs.channel_order import ChannelOrder
from detector_core.inputs.clock import Clock
from detector_core.inputs.samples import as_floats
from detector_core.monitoring.expectation import Expectation
from detector_core.monitoring.gate import Gate
from detector_core.monitoring.roster import Roster
from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.settings import Settings
from detector_core.snapshot import codec

_SETTLING = 12  # time constants, after which a lag's start is forgotten
_LONGEST_LEAD = 2**15


class Band:
    """Takes consecutive rows in the caller's order, from `lead` rows before those that count."""

    def __init__(self, saved: bytes, position: int) -> None:
        """`position` is the one at which it was saved."""
        state = codec.unpack(saved)
        names, columns = state["names"], state["order"]
        settings = Settings(channels=names, **state["settings"])
        self._order = columns and ChannelOrder(tuple(columns), len(names))
        width = len(columns or names)
        self._gate, self._rate = Gate.needed_by(settings, names), settings.sample_rate
        self._expectation = Expectation.from_state(state["expectation"], width, width)
        own = [kind for kind in LEVEL_STAGES if kind.name in state["stages"]]
        self._stages = [kind.from_state(state["stages"][kind.name], width, width) for kind in own]
        self.lead = min(
            _SETTLING * max([0, *(s.time_constant() for s in self._stages)]), _LONGEST_LEAD
        )
        self._clock, self._position, self._paused = Clock(), position, 0

    @staticmethod
    def saved(roster: Roster, settings: Settings) -> bytes | None:
        """What `Band` takes, of a stream that is being monitored. It is a few kilobytes."""
        if (monitoring := roster.lifecycle.monitoring) is None:
            return None
        baseline = monitoring.baseline
        stages: list[Stage] = baseline.stages if isinstance(baseline, LearnedBaseline) else []
        own = zip(roster.names, settings.of_channels(len(roster.names)), strict=True)
        valid = {name: {"valid": each["valid"]} for name, each in own if "valid" in each}
        return codec.pack(
            {
                "names": roster.names,
                "order": roster.order and roster.order.columns,
                "settings": {"per_channel": valid, "sample_rate": settings.sample_rate},
                "expectation": monitoring.reporter.explainer.expectation.state(),
                "stages": {s.name: s.state() for s in stages if isinstance(s, LEVEL_STAGES)},
            }
        )

    def around(self, rows: Floats, times: Integers, position: int, watched: Flags) -> Floats:
        """The expected values and their spread (2, n, k); NaN in rows that were not `watched`."""
        if position != self._position:
            self._clock, self._paused = Clock(), self._paused + abs(position - self._position)
        self._position = position + len(rows)
        rows = self._gate.valid(rows) if self._gate else rows
        rows = as_floats(self._order.own_rows(rows) if self._order else rows)
        faults = self._clock.check(times, self._rate)
        gaps = {fault.row: fault.missed for fault in faults if fault.missed}
        edges = sorted({0, *gaps, *(np.flatnonzero(np.diff(watched)) + 1).tolist(), len(rows)})
        both = np.full((2, *rows.shape), np.nan)
        for start, stop in pairwise(edges):
            self._paused += gaps.get(start, 0) + (stop - start) * (not watched[start])
            if watched[start]:
                part = rows[start:stop], times[start:stop]
                both[:, start:stop] = self._of_run(*part, position + start)
        return self._order.outward_columns(both) if self._order else both

    def _of_run(self, rows: Floats, times: Integers, position: int) -> Floats:
        block = Block(rows, rows.shape[1], times, position, 1, 0, 0.0, False, NO_FAULTS, rows[:0])
        for stage in self._stages:
            if self._paused:
                stage.skip(self._paused)
            stage.run(block)
        self._paused = 0
        return self._expectation.at(rows, *offsets_of(block))
