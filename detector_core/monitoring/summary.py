"""Describes an episode as a whole: its strength, its channels, and when each of them began."""

import math
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from detector_core.baseline.mixing import in_slabs, mixed
from detector_core.baseline.protocol import Baseline
from detector_core.inputs.timestamps import NO_TIME
from detector_core.monitoring.description import Description
from detector_core.monitoring.tally import BODY, CHANNEL, SO_FAR, SURE, TOTALS, tally
from detector_core.numerics.arrays import Floats, Integers, Records, unit_vector
from detector_core.snapshot.fields import Saved
from detector_core.watchers.protocol import Departure

_COPIES = 3  # of everything: as it is, and as it was up to one and two periods ago
_SURGE = 16  # the scores that it may take to notice a far stronger event


@dataclass
class Summary(Saved):
    """`to_noise` takes white samples to the channels' noise units. It has no rows if unneeded."""

    totals: Annotated[Records, "3", TOTALS]
    channels: Annotated[Records, "3 k", CHANNEL]
    direction: Annotated[Floats, "3 d"]  # white, by the rule of Oja (1982) without forgetting
    to_noise: Annotated[Floats, "d? k"]

    def __post_init__(self) -> None:
        self._slabs = in_slabs(self.to_noise) if len(self.to_noise) else None

    @classmethod
    def begin(cls, baseline: Baseline, direction: Floats, width: int) -> Self:
        """Of an episode that has had no samples yet, with a first guess at its white direction."""
        channels, to_noise = np.zeros((_COPIES, width), CHANNEL), np.zeros((0, width))
        channels["onset"], channels["onset_time"] = -1, NO_TIME
        if baseline.tracks or len(direction) < width:
            to_noise = baseline.to_channels(np.eye(len(direction)))[1]
        return cls(np.zeros(_COPIES, TOTALS), channels, np.tile(direction, (_COPIES, 1)), to_noise)

    def onsets(self, only_firm: bool) -> list[tuple[int, int]]:
        """Each channel's index and time; the index is -1 if it has not stood out."""
        return [
            (onset, time) if firm or not only_firm else (-1, NO_TIME)
            for onset, time, firm in self.channels[0][["onset", "onset_time", "firm"]].tolist()
        ]

    def first_onset(self) -> int | None:
        """The earliest index, of the onsets that are firm if any are."""
        onsets, firm = self.channels[0]["onset"], self.channels[0]["firm"] > 0
        return min(onsets[firm if firm.any() else onsets >= 0].tolist(), default=None)

    def add(self, white: Floats, positions: Integers, stamps: Integers | None, lag: int) -> None:
        """Take in the next kept samples. `lag` is the method's."""
        rows = white
        if self._slabs is not None:
            rows = mixed(white, np.zeros_like(white), self._slabs, self.channels.shape[1])
        times = np.full(len(white), NO_TIME) if stamps is None else np.array(stamps)
        given = white, rows, (positions, times), (self.totals, self.channels[0], self.direction[0])
        period, start = lag + _SURGE, 0
        first = period - int(self.totals["count"][0, SO_FAR]) % period
        # Only the last few ends of a period leave a copy.
        for stop in range(first, len(white) + 1, period)[1 - _COPIES :]:
            tally(*given, start, stop)
            start = stop
            for array in (self.totals, self.channels, self.direction):
                array[1:] = array[:-1]
        tally(*given, start, len(white))

    def add_earlier(self, onsets: Integers, times: Integers, excess: Floats, count: int) -> None:
        """Take in arrivals whose samples are gone. They are dated to within `count` samples."""
        seen = self.channels[0]["onset"]
        arrived = (excess > 0) & ((seen < 0) | (seen > onsets + count))
        self.totals["earlier"], self.channels["earlier"] = count * arrived.any(), excess * arrived
        self.channels["firm"] |= arrived
        self.channels["onset"][:, arrived] = onsets[arrived]
        self.channels["onset_time"][:, arrived] = times[arrived]

    def step_back(self) -> None:
        """Leave out the latest samples, which belong to the next episode."""
        for array in (self.totals, self.channels, self.direction):
            array[0] = array[-1]

    def note_departures(self, drift: Departure, onsets: Integers) -> None:
        """Take in a drift, which the white samples may not show at all."""
        for channels in self.channels:
            further = np.abs(drift.sizes) > np.abs(channels["departure"])
            new = (drift.ages > 0) & (channels["onset"] < 0)
            channels["departure"][further] = drift.sizes[further]
            channels["onset"][new], channels["onset_time"][new] = onsets[new], drift.times[new]

    def describe(self, baseline: Baseline, alarm: Description) -> Description:
        """The whole episode; or as its alarm had it, if its samples show no more than noise."""
        totals, channels, dimension = self.totals[0], self.channels[0], self.direction.shape[1]
        count = max(float(totals["count"][BODY]), 1.0)
        along = totals["along"][BODY] / count - 1
        total = totals["total"][BODY] / count - dimension
        error = math.sqrt(2 / count)
        spread = total - 3 * error * math.sqrt(dimension)  # what lies in any direction, at least
        snr = float(max(along, spread))
        departure = channels["departure"]
        if departure @ departure > max(snr, 0.0):
            drift = Departure(alarm.cause, departure, channels["onset"], channels["onset_time"])
            slow = Description.of_departure(drift, baseline)
            return alarm._replace(snr=slow.snr, direction=slow.direction, shares=slow.shares)
        if totals["evidence"] < dimension + 2 * SURE and spread <= 0 and not totals["earlier"]:
            return alarm
        in_units, in_noise = baseline.to_channels(unit_vector(self.direction[0])[None])
        sizes = in_noise[0]
        own = np.maximum(channels["energy"][:, BODY] / count - 1 - error, 0.0)
        if totals["earlier"]:
            own = (own * count + channels["earlier"]) / (count + totals["earlier"])
            snr = float(own.sum())
        if own.any() and (spread > along or (channels["onset"] >= 0).any()):
            sizes = np.sqrt(own)
        return alarm._replace(
            snr=snr, direction=unit_vector(in_units[0]), shares=unit_vector(sizes) ** 2
        )
