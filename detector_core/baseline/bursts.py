"""Leaves out bursts on fewer than `min_sensors` sensors, before whitening can spread them.

Each sensor has a CUSUM of its own power. Of those that are high, the `min_sensors - 1` highest
count as missing. So the method and its calibration see an event only by the sensors beyond those.
A burst may hide under noise that the sensors share, so a second CUSUM goes by the whitened power.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Self

import numpy as np

from detector_core.baseline.accepted.allowance import allowed_power
from detector_core.baseline.kernels import blank_bursts
from detector_core.baseline.mixing import in_slabs
from detector_core.baseline.protocol import Unscreened
from detector_core.baseline.robust import block_means, column_quantile
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats, Integers
from detector_core.numerics.padding import GROUP
from detector_core.settings import Settings

_BLOCK = 16
_SHARED = 1.25  # a channel's power over the part that is its own, from which a burst can hide
_ROWS_PER_CHANNEL = 10
_RIDGE = 1e-4


def sensor_of_channels(settings: Settings, width: int) -> Integers:
    """The number of each channel's sensor, or -1 for context."""
    owners = np.full(width, -1)
    for number, sensor in enumerate(settings.sensors_among(width)):
        owners[list(sensor.columns)] = number
    return owners


@dataclass
class BurstScreen(Stage):
    """`power` is each channel's usual, and `unused` the part of it that is only allowed for.

    `whitening` has no rows unless the sensors share much of their noise.
    """

    name = "bursts"
    running = ("evidence",)

    owners: Annotated[Integers, "k"]
    most: int  # sensors that may be left out at once
    power: Annotated[Floats, "k"]
    unused: Annotated[Floats, "k"]
    whitening: Annotated[Floats, "k? k"]
    evidence: Annotated[Floats, "2 *"]
    accepted: Annotated[Floats, "* k"]  # for each accepted example, the power that it allows

    @classmethod
    def for_unit_noise(cls, settings: Settings, width: int) -> Self | None:
        """None if one sensor is enough for an alarm."""
        if settings.min_sensors == 1:
            return None
        owners = sensor_of_channels(settings, width)
        noise = np.ones(width), np.zeros(width), np.zeros((0, width))
        evidence = np.zeros((2, owners.max() + 1))
        return cls(owners, settings.min_sensors - 1, *noise, evidence, np.zeros((0, width)))

    @classmethod
    def fit(cls, block: Block, training: Training) -> Self | None:
        stage = cls.for_unit_noise(training.settings, block.width)
        if stage is None:
            return None
        rows, sound = block.values[:, : block.width], training.sound(block)
        usual = column_quantile(block_means(np.where(sound, rows**2, np.nan), _BLOCK))
        stage.unused = training.unused_power.copy()
        stage.power = np.maximum(np.nan_to_num(usual) + stage.unused, 1e-12)
        for _ in range(2):  # the second time without the bursts that the first has uncovered
            uncertainty = block.uncertainty.copy()
            stage.screen(block.values.copy(), uncertainty)
            whole = (uncertainty[:, : block.width] < 0.5)[:, training.modelled].all(axis=1)
            stage.whitening = stage._whitening_for(fitted := rows[whole & ~training.loud])
        stage.run(block)
        # It flatters its own rows, so fresh ones would come out louder.
        stage.whitening *= math.sqrt(1 - block.width / max(len(fitted), 2 * block.width))
        return stage

    def _whitening_for(self, rows: Floats) -> Floats:
        width, scale = len(self.power), self.power**-0.5
        if len(rows) >= _ROWS_PER_CHANNEL * width:
            allowed = np.diag(self.unused * scale**2 + _RIDGE)
            covariance = (rows * scale).T @ (rows * scale) / len(rows) + allowed
            powers, vectors = np.linalg.eigh(covariance)
            root: Floats = vectors / np.sqrt(np.maximum(powers, _RIDGE)) @ vectors.T
            if ((root**2).sum(axis=0) * np.diag(covariance)).max() > _SHARED:
                return root * scale[:, None]
        return np.zeros((0, width))

    def run(self, block: Block) -> None:
        block.unscreened = self.screen(block.values, block.uncertainty)
        block.linear = block.unscreened.values

    def screen(self, values: Floats, uncertainty: Floats) -> Unscreened:
        """Blank the bursts in place, and return the rows as they were."""
        before = Unscreened(values.copy(), uncertainty.copy(), values.copy())
        slabs = in_slabs(self.whitening) if len(self.whitening) else np.zeros((0, 0, GROUP))
        noise = self.power, slabs, self.evidence
        blank_bursts((values, uncertainty, before.separated), self.owners, self.most, noise)
        if len(self.accepted):
            before.separated[:, : len(self.power)] /= np.sqrt(self.accepted.max(axis=0, initial=1))
        return before

    def accept(self, example: Block) -> None:
        self.allow_for(example.values.copy(), example.uncertainty.copy())

    def allow_for(self, values: Floats, uncertainty: Floats) -> None:
        """Turn down, for the count of loud sensors, the channels on which these rows are loud."""
        twin = replace(self, evidence=np.zeros_like(self.evidence), accepted=self.accepted[:0])
        energy = twin.screen(values, uncertainty).separated[:, : len(self.power)] ** 2 / self.power
        self.accepted = np.vstack([self.accepted, allowed_power(energy, 1 / 2, _BLOCK)])

    def retract(self, number: int) -> None:
        self.accepted = np.delete(self.accepted, number, axis=0)
