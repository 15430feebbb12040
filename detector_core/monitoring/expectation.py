"""What each channel should read, in its own units, and the usual size of the difference."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np

from detector_core import empirical
from detector_core.baseline.protocol import Baseline
from detector_core.numerics.arrays import Floats
from detector_core.snapshot.fields import Saved
from detector_core.watchers.residuals.drift import NEIGHBOURS
from detector_core.watchers.residuals.neighbours import unexplained
from detector_core.watchers.residuals.watcher import ResidualWatcher


@dataclass
class Expectation(Saved):
    """Adds a channel's centre, and what its neighbours say, to the baseline's `offsets`."""

    centre: Annotated[Floats, "k"]  # NaN where nothing is expected
    spread: Annotated[Floats, "k"]
    maker: Annotated[Floats, "k? k"]  # see `fit_neighbours`
    left: Annotated[Floats, "k"]  # the part of the spread that neighbours leave; zero if all of it

    @classmethod
    def of(cls, baseline: Baseline, residuals: ResidualWatcher | None, has_band: bool) -> Self:
        """With a band, the neighbours know nothing of the raw values."""
        centre, spread = baseline.levels()
        if residuals is None or has_band:
            return cls(centre, spread, np.zeros((0, len(centre))), np.zeros(len(centre)))
        return cls(centre, spread, residuals.maker, residuals.views["spread"][NEIGHBOURS].copy())

    def at(
        self, rows: Floats, offsets: Floats | None = None, guessed: Floats | None = None
    ) -> Floats:
        """The expected values and their spread (2, n, k). See `Whitened.offsets`."""
        both = np.empty((2, *rows.shape))
        expected, spread = both
        with np.errstate(all="ignore"):
            expected[:] = self.centre if offsets is None else self.centre + offsets
            spread[:] = self.spread if guessed is None else np.hypot(self.spread, guessed)
            if len(self.maker):
                levels = np.clip(
                    np.where(spread > 0, (rows - expected) / spread, np.nan), -1e6, 1e6
                )
                far = np.where(self.left > 0, empirical.LEAST_DRIFT * self.left, np.inf)
                left = unexplained(levels, self.maker, far)
                expected += (np.nan_to_num(levels) - left) * spread * (self.left > 0)
                spread *= np.where(self.left > 0, self.left, 1.0)
        return both
