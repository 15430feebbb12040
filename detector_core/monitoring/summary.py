"""Describes an episode as a whole: its strength, its channels, and when each of them began."""

import math
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np

from detector_core.baseline.mixing import in_slabs, mixed
from detector_core.baseline.protocol import Baseline
from detector_core.inputs.timestamps import NO_TIME
from detector_core.monitoring.description import Description
from detector_core.numerics.arrays import Floats, Integers, Records, unit_vector
from detector_core.numerics.compiled import kernel
from detector_core.snapshot.fields import Saved
from detector_core.watchers.protocol import Departure

# The body of an episode ends where the evidence for it is highest. The rest is its tail, and the
# wait for its end. Sums come in pairs: so far, and over the body.
_SO_FAR, _BODY = range(2)
_SUMS = [(name, "f8", 2) for name in ("count", "along", "total")]
_TOTALS = np.dtype([*_SUMS, ("evidence", "f8"), ("earlier", "f8")])
_CHANNEL = np.dtype(
    [
        ("energy", "f8", 2),  # in units of its noise
        # For each of _ONSET_POWERS: a CUSUM, and where that last left zero.
        ("odds", "f8", 2),
        ("since", "i8", 2),
        ("since_time", "i8", 2),
        ("onset", "i8"),  # -1 until a CUSUM is sure
        ("onset_time", "i8"),
        ("firm", "i8"),
        ("earlier", "f8"),  # its excess energy before the first sample that was still held
        ("departure", "f8"),  # the furthest that it has drifted
    ]
)
_COPIES = 3  # of everything: as it is, and as it was up to one and two periods ago
_SURGE = 16  # the scores that it may take to notice a far stronger event
_SHARP, _FAINT = range(2)
_ONSET_POWERS = (30.0, 2.5)
_SURE = 8.0  # log odds, beyond those of the number of chances
_FIRM = 4  # times that
_ROUNDING = 1e-10  # of a sample's energy, which may come up on channels that have none of it


@dataclass
class Summary(Saved):
    """`to_noise` takes white samples to the channels' noise units. It has no rows if unneeded."""

    totals: Annotated[Records, "3", _TOTALS]
    channels: Annotated[Records, "3 k", _CHANNEL]
    direction: Annotated[Floats, "3 d"]  # white, by the rule of Oja (1982) without forgetting
    to_noise: Annotated[Floats, "d? k"]

    def __post_init__(self) -> None:
        self._slabs = in_slabs(self.to_noise) if len(self.to_noise) else None

    @classmethod
    def begin(cls, baseline: Baseline, direction: Floats, width: int) -> Self:
        """Of an episode that has had no samples yet, with a first guess at its white direction."""
        channels, to_noise = np.zeros((_COPIES, width), _CHANNEL), np.zeros((0, width))
        channels["onset"], channels["onset_time"] = -1, NO_TIME
        if baseline.tracks or len(direction) < width:
            to_noise = baseline.to_channels(np.eye(len(direction)))[1]
        return cls(np.zeros(_COPIES, _TOTALS), channels, np.tile(direction, (_COPIES, 1)), to_noise)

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
        own = self.totals, self.channels, self.direction
        _add(white, rows, (positions, times), own, lag + _SURGE)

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
        count = max(float(totals["count"][_BODY]), 1.0)
        along = totals["along"][_BODY] / count - 1
        total = totals["total"][_BODY] / count - dimension
        error = math.sqrt(2 / count)
        spread = total - 3 * error * math.sqrt(dimension)  # what lies in any direction, at least
        snr = float(max(along, spread))
        departure = channels["departure"]
        if departure @ departure > max(snr, 0.0):
            drift = Departure(alarm.cause, departure, channels["onset"], channels["onset_time"])
            slow = Description.of_departure(drift, baseline)
            return alarm._replace(snr=slow.snr, direction=slow.direction, shares=slow.shares)
        if totals["evidence"] < dimension + 2 * _SURE and spread <= 0 and not totals["earlier"]:
            return alarm
        in_units, in_noise = baseline.to_channels(unit_vector(self.direction[0])[None])
        sizes = in_noise[0]
        own = np.maximum(channels["energy"][:, _BODY] / count - 1 - error, 0.0)
        if totals["earlier"]:
            own = (own * count + channels["earlier"]) / (count + totals["earlier"])
            snr = float(own.sum())
        if own.any() and (spread > along or (channels["onset"] >= 0).any()):
            sizes = np.sqrt(own)
        return alarm._replace(
            snr=snr, direction=unit_vector(in_units[0]), shares=unit_vector(sizes) ** 2
        )


@kernel()
def _add(white: Floats, rows: Floats, moments: Any, own: Any, period: int) -> None:
    (positions, times), (records, copies, directions) = moments, own
    totals, channels, direction = records[0], copies[0], directions[0]
    for t in range(len(white)):
        along = length = energy = 0.0
        for d in range(len(direction)):
            along += white[t, d] * direction[d]
            length += direction[d] ** 2
            energy += white[t, d] ** 2
        along /= math.sqrt(length)
        for d in range(len(direction)):
            direction[d] += along * white[t, d]
        totals["count"][_SO_FAR] += 1.0
        totals["along"][_SO_FAR] += along * along
        totals["total"][_SO_FAR] += energy
        count = totals["count"][_SO_FAR]
        evidence = _evidence(totals["along"][_SO_FAR], count)
        evidence = max(evidence, _evidence(totals["total"][_SO_FAR], count * len(direction)))
        in_body, sure = evidence >= totals["evidence"], _SURE + math.log(count * len(channels))
        if in_body:
            totals["evidence"] = evidence
            totals["count"][_BODY], totals["along"][_BODY] = count, totals["along"][_SO_FAR]
            totals["total"][_BODY] = totals["total"][_SO_FAR]
        for c in range(len(channels)):
            channel, own = channels[c], max(rows[t, c] ** 2 - _ROUNDING * energy, 0.0)
            channel["energy"][_SO_FAR] += own
            if in_body:
                channel["energy"][_BODY] = channel["energy"][_SO_FAR]
            if not channel["firm"]:
                _date(channel, own, positions[t], times[t], sure)
        if count % period == 0:
            for older in range(_COPIES - 1, 0, -1):
                records[older] = records[older - 1]
                for c in range(len(channels)):
                    copies[older, c] = copies[older - 1, c]
                for d in range(len(direction)):
                    directions[older, d] = directions[older - 1, d]


@kernel(inline=True)
def _date(channel: Any, energy: float, position: int, time: int, sure: float) -> None:
    """A faint onset may be a stray burst, so for a time a sharp one can still take its place."""
    for kind in (_SHARP, _FAINT):
        if channel["odds"][kind] == 0.0:
            channel["since"][kind], channel["since_time"][kind] = position, time
        power = _ONSET_POWERS[kind]
        odds = max(channel["odds"][kind] + (energy * (1 - 1 / power) - math.log(power)) / 2, 0.0)
        channel["odds"][kind] = odds
        if odds > sure and (channel["onset"] < 0 or (kind == _SHARP and energy > power)):
            channel["onset"] = channel["since"][kind]
            channel["onset_time"] = channel["since_time"][kind]
        channel["firm"] |= odds > sure * (1 if kind == _SHARP else _FIRM)


@kernel(inline=True)
def _evidence(energy: float, count: float) -> float:
    """Twice the log-likelihood ratio of so many values having more than unit power."""
    power = max(energy / count, 1.0)
    return count * (power - 1 - math.log(power))
