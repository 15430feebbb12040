"""The slow watch as a stage. It changes no value, and reports departures among the faults."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from detector_core.baseline.protocol import Health
from detector_core.baseline.slow_watch import limits
from detector_core.baseline.slow_watch.views import BLOCK, CLOCK, PATIENCE, VIEWS, watch
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats, Records
from detector_core.snapshot.fields import State, checked, fields_of, fill_fields


@dataclass
class SlowWatch(Stage):
    """`levels @ fellows` is each level less what the others predict; it has no rows if unused."""

    name = "slow_watch"
    running = ("views", "clock")

    views: Records
    clock: Records
    fellows: Floats

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        if training.keeps_patterns:
            return None
        if block.unscreened is not None:
            block = replace(
                block, values=block.unscreened.values, uncertainty=block.unscreened.uncertainty
            )
        width, sound = block.width, training.sound(block)
        quiet = sound & ~training.loud[:, None]
        views, clock, fellows = np.zeros(width, VIEWS), np.zeros(1, CLOCK), np.zeros((0, width))
        clock["length"], views["limit"] = len(sound), np.inf
        energy = np.where(sound, block.values[:, :width] ** 2, np.nan)
        limits.fit_noise(
            views, np.where(quiet, energy, np.nan), training.unused_power, training.coarse
        )
        training.unsteady = limits.noise_changed(energy + training.unused_power)
        if block.levels is not None and not training.band:  # a level lies outside every band
            levels = limits.scale_levels(views, np.where(sound, block.levels, np.nan), quiet)
            training.unsteady |= limits.level_changed(levels)
            fellows = limits.fit_levels(views, np.where(quiet, levels, np.nan), training.drifts)
        if block.unscreened is not None:  # one sensor's creep would show on all of its fellows
            fellows = fellows[:0]
        return cls(views, clock, fellows)

    def run(self, block: Block) -> None:
        rows, shown = block.unscreened or block, np.empty(len(block.values))
        values = rows.values
        levels = values if block.levels is None else block.levels
        faults = watch(
            values,
            rows.uncertainty,
            levels,
            self.views,
            self.clock,
            self.fellows,
            block.in_episode,
            shown,
        )
        if faults is not None:
            faults[:, 0] = block.first_kept + faults[:, 0] * block.step
            block.faults, block.departure = np.vstack([block.faults, faults]), shown

    def skip(self, count: int) -> None:
        """Levels go on drifting while nobody looks."""
        self.clock["taken"] = min(int(self.clock["taken"][0]) + count // BLOCK * BLOCK, 2**62)

    def rearm(self) -> None:
        for name in ("departure", "evidence", "looks_out"):
            self.views[name] = 0
        self.clock["shown"] = 0

    def forget(self, channels: list[int]) -> None:
        self.views["inverse_scale"][channels], self.fellows = 0.0, self.fellows[:0]

    def assess(self, health: Health) -> None:
        health.departure[:] = self.views["departure"]
        health.departed_for[:] = self.views["looks_out"] * BLOCK * (health.departure != 0)
        health.faded[:] = self.views["looks_faded"] >= PATIENCE

    def state(self) -> State:
        return {
            "views": fields_of(self.views),
            "clock": fields_of(self.clock[0]),
            "fellows": self.fellows,
        }

    @classmethod
    def from_state(cls, state: State, width: int, dimension: int) -> Self:
        views, clock = np.zeros(width, VIEWS), np.zeros(1, CLOCK)
        fill_fields(views, state["views"])
        fill_fields(clock[0], state["clock"])
        rows = width if len(state["fellows"]) else 0
        return cls(views, clock, checked(state, "fellows", rows, width))
