"""What a machine's spectra normally hold: lines that follow the shaft, and lines that stay put."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self

import numpy as np
from scipy.ndimage import maximum_filter1d

from detector_core.numerics.arrays import Flags, Floats, Integers
from detector_core.snapshot.fields import Saved
from detector_core.watchers.envelope.spectra import BANDS, LEVELS, ORDERS, Frame, widened

# All are empirical.
_CLASSES, _FRAMES_IN_CLASS = 4, 7  # of speeds: the most, and the fewest frames in one
_LINE = 4.0  # times the floor; a stronger line is allowed the most that it has ever had
SPEED_ERROR, _MAINS_ERROR = 0.01, 0.002
_BEYOND = 12.0  # outside the speeds that were learned, lines may grow by this power of the excess
_ANCHOR, _LOST = 30.0, 0.1  # times the floor, always; and times the least power that it has had
_FADING = 4  # below the lowest speed, by this power of it, as an unbalance does
_VARIED = 1.03  # the range of speeds that tells the shaft's lines from the others


@dataclass
class Normal(Saved):
    """Its bins are those of a frame at the `top` speed. The lists are by view, and hold logs."""

    top: float
    lowest: float
    speeds: Annotated[Floats, "c"]
    by_order: Annotated[list[Any], "c * *"]
    by_frequency: Annotated[list[Any], "* *"]
    anchors: Annotated[Integers, "2 a"]  # the rows and bins of the shaft's strong lines
    least: Annotated[Floats, "a"]  # their power

    @classmethod
    def fit(cls, frames: Sequence[Frame]) -> Self:
        """From one frame or more."""
        frames = sorted(frames, key=lambda frame: frame.speed)
        speeds = np.array([frame.speed for frame in frames])
        count = min(max(len(frames) // _FRAMES_IN_CLASS, 1), _CLASSES) if np.ptp(speeds) else 1
        classes = np.array_split(np.arange(len(frames)), count)
        middles = np.array([speeds[each].mean() for each in classes])
        normal = cls(speeds[-1], speeds[0], middles, [], [], np.zeros((2, 0), int), np.zeros(0))
        for view in range(LEVELS + 1):
            allowed: Any
            fixed: Any = np.array([frame.ratios[view] for frame in frames], np.float32)
            turning = np.array([normal.on_grid(*each) for each in zip(fixed, speeds, strict=True)])
            if view == LEVELS:
                allowed = np.nan_to_num([np.fmax.reduce(turning[c]) for c in classes], nan=np.inf)
                still = np.zeros(fixed.shape[1:])
            else:
                is_unknown = np.isnan(fixed).all(axis=0)
                fixed, turning = np.nan_to_num(fixed, nan=1.0), np.nan_to_num(turning, nan=1.0)
                faint = turning.mean(axis=0)
                allowed = [
                    _allowance(turning[c], turning[c].mean(axis=0), faint, SPEED_ERROR)
                    for c in classes
                ]
                faint = np.minimum(fixed, 2 * _LINE).mean(axis=0)
                still = _allowance(fixed, np.median(fixed, axis=0), faint, _MAINS_ERROR)
                still[is_unknown] = np.inf
            normal.by_order.append(_logs(allowed))
            normal.by_frequency.append(_logs(still))
            if view == ORDERS and speeds[-1] > _VARIED * speeds[0]:
                normal._find_anchors(frames, turning)
        return normal

    def _find_anchors(self, frames: Sequence[Frame], ratios: Floats) -> None:
        usual = np.median(ratios, axis=0)
        is_peak = (usual == widened(usual, 2 * SPEED_ERROR)) & (usual > _ANCHOR)
        self.anchors = np.array(np.nonzero(is_peak))
        self.least = np.fmin.reduce([self._at_anchors(f.power, f.speed) for f in frames])

    def _at_anchors(self, values: Floats, speed: float) -> Floats:
        wide = self.on_grid(widened(np.nan_to_num(values), SPEED_ERROR), speed)
        wide[np.isnan(values[:, 0])] = np.nan
        return np.asarray(wide[*self.anchors])

    def confirms_speed(self, frame: Frame) -> bool | None:
        """Whether the shaft's lines lie where the speed puts them; None if it has none."""
        if not len(self.least):
            return None
        least = self.least * min(frame.speed / self.lowest, 1.0) ** _FADING
        is_lost = self._at_anchors(frame.power, frame.speed) < _LOST * least
        # A line that the noise could hide tells nothing.
        stands = ~is_lost & (self._at_anchors(frame.ratios[ORDERS], frame.speed) > _ANCHOR / 2)
        # A higher order tells a smaller error, and one sound channel is enough.
        rows, bins = self.anchors
        lost, found = (np.bincount(rows, bins * each) for each in (is_lost, stands))
        return bool((2 * lost < found).any() or not lost.any())

    def lines(self, view: int) -> Flags:
        """The bins of the grid that have one at some speed."""
        return np.asarray((self.by_order[view] > math.log(_LINE)).any(axis=0))

    def on_grid(self, values: Floats, speed: float) -> Floats:
        """A frame's bins by their orders. Those that it does not reach are NaN."""
        places = np.rint(np.arange(values.shape[1]) * (speed / self.top)).astype(int)
        return np.where(places < values.shape[1], values.take(places, 1, mode="clip"), np.nan)

    def expected(self, frame: Frame, view: int) -> Floats:
        """The most that is normal in each bin of the grid, at this frame's speed."""
        logs = self.by_order[view]
        place = float(np.interp(frame.speed, self.speeds, range(len(logs))))
        share, lower = math.modf(place)
        mixed = logs[int(lower)].astype(np.float32)
        mixed += share * (logs[math.ceil(place)] - mixed)
        is_line = (mixed > math.log(_LINE)) | (view == LEVELS)
        beyond = float(max(frame.speed / self.top, self.lowest / frame.speed, 1.0))
        if view != ORDERS and self.lowest < self.top and (beyond > 1 or view != LEVELS):
            # The speed carries a tone, and its beats, into other bands.
            bands = np.where(is_line, mixed, -np.inf).reshape(
                -1, BANDS + (view == LEVELS), mixed.shape[1]
            )
            reach = 1 + round(BANDS * (beyond - 1))
            spread = maximum_filter1d(bands, 2 * reach + 1, axis=1).reshape(mixed.shape)
            mixed, is_line = np.maximum(mixed, spread), spread > -np.inf
        mixed += math.log(beyond**_BEYOND) * is_line
        still = self.by_frequency[view].astype(np.float32)
        still = widened(still, frame.sweep) if frame.sweep > _MAINS_ERROR else still
        return np.asarray(np.exp(np.fmax(mixed, self.on_grid(still, frame.speed)), dtype=float))


def _allowance(ratios: Floats, usual: Floats, faint: Floats, error: float) -> Floats:
    is_line = widened(usual, error) > _LINE
    ordinary = np.clip(widened(faint, error), 1.0, _LINE)
    return np.where(is_line, widened(ratios.max(axis=0), error), ordinary)


def _logs(powers: Any) -> Any:
    return np.log(np.clip(np.asarray(powers, float), 1e-100, 1e100)).astype(np.float16)
