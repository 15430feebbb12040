"""Leaves out bursts on fewer than `min_sensors` sensors, before whitening can spread them.

Each sensor has a CUSUM of its own power. Of those that are high, the `min_sensors - 1` highest
count as missing. So the method and its calibration see an event only by the sensors beyond those.
A burst may hide under noise that the sensors share, so a second CUSUM goes by the whitened power.
"""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Any, Self

import numpy as np

from detector_core.baseline.accepted.allowance import allowed_power
from detector_core.baseline.mixing import in_slabs, mix
from detector_core.baseline.protocol import Unscreened
from detector_core.baseline.robust import block_means, column_quantile
from detector_core.baseline.stage import Block, Stage, Training
from detector_core.numerics.arrays import Floats, Integers
from detector_core.numerics.compiled import kernel
from detector_core.numerics.padding import GROUP
from detector_core.settings import Settings

_BLOCK = 16
_BURST_POWER = 3.0  # that the CUSUMs are designed for
_HIGH = 8.0  # log odds, which noise passes less than one time in 3,000
_CEILING = 15.0  # so that a sensor is back within 40 samples of a burst, however strong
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
        _blank((values, uncertainty, before.separated), self.owners, self.most, noise)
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


@kernel(allocates=True)
def _blank(rows: tuple[Floats, Floats, Floats], owners: Integers, most: int, noise: Any) -> None:
    """`evidence` has a row for the plain CUSUMs, and one for those whitened by `slabs`."""
    (values, uncertainty, separated), (power, slabs, evidence) = rows, noise
    gain, cost = (1 - 1 / _BURST_POWER) / 2, math.log(_BURST_POWER) / 2
    odds, blanked = np.empty(evidence.shape[1]), np.empty(evidence.shape[1], np.bool_)
    white = np.empty((1, values.shape[1]))
    for t in range(len(values)):
        blanked[:], whitened, free = False, 0, most
        while whitened <= (len(slabs) > 0):
            if whitened:  # anew after each blanking, since a burst leaks into its fellows
                mix(values[t : t + 1], uncertainty[t : t + 1], slabs, white)
                for c in range(len(owners)):
                    if owners[c] >= 0 and not blanked[owners[c]]:
                        separated[t, c] = white[0, c] * math.sqrt(power[c])
            for s in range(len(odds)):
                odds[s] = -math.inf if blanked[s] else evidence[whitened, s]
            for c in range(len(owners)):
                if owners[c] >= 0:
                    energy = white[0, c] ** 2 if whitened else values[t, c] ** 2 / power[c]
                    odds[owners[c]] += gain * energy - cost
            loudest = np.argmax(odds)
            if free and odds[loudest] >= _HIGH:
                evidence[whitened, loudest] = min(odds[loudest], _CEILING)
                blanked[loudest], free = True, free - 1
                for c in range(len(owners)):
                    if owners[c] == loudest:
                        values[t, c], uncertainty[t, c] = 0.0, 1.0
                continue
            for s in range(len(odds)):
                if not blanked[s]:
                    evidence[whitened, s] = min(max(odds[s], 0.0), _CEILING)
            whitened += 1
