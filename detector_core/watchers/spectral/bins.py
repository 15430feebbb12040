"""The bins of one frame length: their cells, and how those are calibrated on the warm-up."""

import math
from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from numpy.typing import NDArray

from detector_core.baseline.protocol import Resolution
from detector_core.baseline.spectrum import frames
from detector_core.numerics.arrays import Complexes, Flags, Floats, Integers, Records
from detector_core.snapshot.fields import Saved
from detector_core.watchers.spectral import habits
from detector_core.watchers.spectral.cells import BAND, BANDS, CELL, follow
from detector_core.watchers.spectral.floors import above_floor
from detector_core.watchers.spectral.limits import threshold_for
from detector_core.watchers.spectral.scores import score, whiten

_FEWEST_TRACKED = 64  # scores
_ERROR_WEIGHTS = (0.7, 2.0)  # from simulations of coloured Gaussian noise
_LEAST_WANDER = 0.25  # about 1 dB
_POOLS = (1, 4, 16, 64)  # bins in a cell, or as many as there are
_EVIDENCE = ("value", "age", "level", "fall", "since", "plain_since")
_DRIFT, _LEAST_DRIFT = 1.6, 1.25  # the first is the best for a bin whose power rises to 2.8


@dataclass
class Bins(Saved):
    """`first` and `matrices` are a `Resolution`'s. `scores.py` and `cells.py` use the rest."""

    length: int
    first: int
    matrices: Annotated[NDArray[np.complex64], "* size k"]
    span: tuple[int, int]  # of the watched bins
    cells: Annotated[Records, "cells", CELL]
    previous: Annotated[Complexes, "watched size"]
    directions: Annotated[Complexes, "watched size"]
    amplitudes: Annotated[Floats, "size"]
    bands: Annotated[Records, "*", BAND]
    pace: Annotated[Floats, "1"]  # at which the noise is followed
    shown: Annotated[Floats, "1"]  # of the latest frame
    # For each accepted example: the power that it allows each cell, and each bin's highest floor.
    accepted: Annotated[Floats, "examples cells"]
    floors: Annotated[Floats, "examples watched"]

    def __post_init__(self) -> None:
        self.watched, ends = range(*self.span), self.cells["first"] + 2 * self.cells["bins"] - 1
        last = self.first + (len(self.matrices) or self.length // 2)
        fits = not self.watched or self.first <= self.span[0] <= self.span[1] <= last
        if not fits or (ends > len(self.watched)).any():
            raise ValueError(f"the bins do not fit frames of {self.length} samples")

    @classmethod
    def begin(cls, resolution: Resolution, dimension: int) -> Self:
        """With cells that allow for what the baseline cannot know, and as yet no thresholds."""
        length, first, span, matrices = resolution[:4]
        watched = range(*span)
        count, dimension = len(watched), matrices.shape[1] if len(matrices) else dimension
        places = [
            (start, bins)
            for bins in sorted({min(each, max((count + 1) // 2, 1)) for each in _POOLS})
            for start in np.unique(_pool_starts(count, bins)).tolist()
        ]
        cells = np.zeros(len(places), CELL)
        cells["first"], cells["bins"] = np.reshape(places, (-1, 2)).T
        excess = max(_DRIFT - 1, 1.25 * resolution.hidden)
        cells["drift"] = np.maximum(1 + excess / np.sqrt(cells["bins"]), _LEAST_DRIFT)
        cells["margin"] = 1.0
        if len(matrices):
            middles = watched.start - first + cells["first"] + cells["bins"] - 1
            cells["variance"] = resolution.variance[middles]
        bands = np.ones(min(count, BANDS), BAND)
        bands["unsteady"] = False
        previous, directions = (np.full((count, dimension), each, complex) for each in (0, 1))
        running = previous, directions, np.ones(dimension), bands, np.zeros(1), np.zeros(1)
        none = np.zeros((0, len(cells))), np.zeros((0, count))
        return cls(length, first, matrices, span, cells, *running + none)

    @property
    def running(self) -> list[NDArray[np.generic]]:
        """The arrays that `take` writes into."""
        return [self.cells, self.previous, self.directions, self.amplitudes, self.bands, self.shown]

    def whitened(self, spectra: Complexes, absent: Floats, bins: range | Integers) -> Complexes:
        """Spectra (frames, bins, k) of these bins, as white noise of unit power."""
        if not len(self.matrices):
            return spectra
        if isinstance(bins, range):
            matrices = self.matrices[bins.start - self.first : bins.stop - self.first]
        else:
            matrices = self.matrices.take(bins - self.first, axis=0, mode="clip")
        white = np.empty((*spectra.shape[:2], matrices.shape[1]), complex)
        whiten(spectra, absent, matrices, white)
        return white

    def colouring(self, nearest: int) -> Complexes:
        """The matrix (k, dimension) that undoes the whitening of the nearest bin that has one."""
        matrix = self.matrices.take(nearest - self.first, axis=0, mode="clip")
        return np.asarray(np.linalg.pinv(matrix.astype(complex), 1e-12), complex)

    def white_frames(self, rows: NDArray[np.float32], missing: Flags, ends: Integers) -> Complexes:
        """The watched bins of the frames that end before these rows."""
        spectra = frames.transform(rows, ends, self.length, self.watched)
        return self.whitened(spectra, frames.absent(missing, ends, self.length), self.watched)

    def scores(self, white: Complexes) -> Floats:
        """Those of the next frames, which turn the directions. `score` also changes the frames."""
        first, steady = self.watched.start, frames.steady_level(len(self.watched))
        tracks = bool(len(self.matrices))
        return score(white, first, steady, tracks, self.previous, self.amplitudes, self.directions)

    def take(self, scores: Floats, at: Integers, learns: bool = True) -> tuple[Floats, Flags]:
        """For each frame: the highest statistic over its threshold, and whether a cell turned."""
        shown = np.empty(len(scores))
        if self.floors.any():
            scores = above_floor(scores, self.floors.max(axis=0))
        turned = follow(scores, at, self.cells, self.bands, self.pace[0] * learns, shown)
        self.shown[0] = shown[-1]
        return shown, turned

    def calibrate(self, white: Complexes, shorter: "Bins | None") -> None:
        """Allow for what the warm-up's own frames do. `shorter` ones are more, and so surer.

        As with a channel, the excess of its bursts is squared, since rarer ones will be worse.
        """
        cells, scores = self.cells, self.scores(white)
        pooled = self.pooled(scores)
        misfits, spreads = habits.misfit(white), habits.wander(scores)
        if shorter and len(scores) < habits.FEWEST_FRAMES:
            nearest = np.rint(np.array(self.watched) * shorter.length / self.length).astype(int)
            known = shorter.cells[shorter.places(nearest)]
            misfits = np.maximum(misfits, known["misfit"])
            spreads = np.maximum(spreads, known["wander"])
        for bins in np.unique(cells["bins"]).tolist():
            own = np.flatnonzero(cells["bins"] == bins)
            members = cells["first"][own] + 2 * np.arange(bins)[:, None]
            cells["misfit"][own] = misfits[members].mean(axis=0)
            cells["wander"][own] = spreads[members].mean(axis=0)
            cells["margin"][own] *= cells["misfit"][own]
            energy = pooled[:, own] / cells["margin"][own]
            cells["margin"][own] *= habits.burstiness(energy, bins) ** 2
        in_a_band = scores.size / len(self.bands)
        self.pace[0] = 1 / max(in_a_band, _FEWEST_TRACKED)
        cells["scale"], cells["threshold"] = cells["margin"], np.inf
        self.take(scores, np.ones(len(scores), np.int64))  # so that tracking stands at its end

    def pooled(self, scores: Floats) -> Floats:
        """From each bin's to each cell's, with a row for each frame."""
        energy = np.empty((len(scores), len(self.cells)))
        for bins in np.unique(self.cells["bins"]).tolist():
            own = np.flatnonzero(self.cells["bins"] == bins)
            members = self.cells["first"][own] + 2 * np.arange(bins)[:, None]
            energy[:, own] = sum(scores[:, member] for member in members) / bins
        return energy

    def allow(self, accepted: Floats, floors: Floats) -> None:
        """Set those. A cell that holds an episode which is now allowed lets go of it."""
        cells, self.accepted, self.floors = self.cells, accepted, floors
        allowed = accepted.max(axis=0, initial=0.0)
        raised = allowed > np.maximum(cells["scale"], cells["accepted"])
        raised |= cells["level"] < floors.max(axis=0, initial=0.0)[cells["first"]]
        for name in _EVIDENCE:
            cells[name][raised] = 0
        cells["accepted"] = allowed

    def wandering_share(self) -> float:
        """Of its cells, those whose level moved in the warm-up."""
        return float(np.mean(self.cells["wander"] > _LEAST_WANDER / 2)) if self.watched else 0.0

    def distrust(self) -> None:
        """The noise is unsteady, and a warm-up cannot show that any frequency will stay still."""
        self.cells["wander"] = np.maximum(self.cells["wander"], _LEAST_WANDER)
        self.bands["unsteady"] = True

    def set_limits(self, frames_between: float, deviations: float) -> None:
        """So that noise alone takes each cell to its threshold once in so many frames.

        A level that wanders is allowed so many standard deviations.
        """
        cells = self.cells
        # The rate is exponential in the baseline's error, and a direction finds the worst of it.
        weight = np.dot(_ERROR_WEIGHTS, [math.log(frames_between), self.directions.shape[1]])
        cells["scale"] = cells["margin"] * (1 + weight * cells["variance"])
        cells["scale"] *= np.exp(deviations * cells["wander"])
        for drift, bins in {*zip(cells["drift"].tolist(), cells["bins"].tolist(), strict=True)}:
            cells["threshold"][cells["bins"] == bins] = threshold_for(drift, bins, frames_between)

    def rearm(self) -> None:
        """Forget the evidence so far."""
        for name in _EVIDENCE:
            self.cells[name] = 0
        self.previous[:] = self.shown[:] = 0.0

    def places(self, bins: Integers) -> Integers:
        """Among the watched bins, or of the nearest that is watched."""
        return np.clip(bins - self.watched.start, 0, len(self.watched) - 1)

    def allowance(self, bins: Integers) -> Floats:
        """The power that each of these bins takes for noise."""
        if not self.watched:
            return np.ones(len(bins))
        own = self.places(bins)
        bands = self.bands[own * len(self.bands) // len(self.watched)]
        scales = np.maximum(self.cells["scale"], self.cells["accepted"])
        allowed: Floats = scales[own] * np.maximum(bands["louder"], 1.0)
        return allowed

    def usual_allowance(self) -> float:
        """That of the median bin."""
        return float(np.median(self.allowance(np.array(self.watched or [0]))))

    def spans(self, cells: Records) -> tuple[Floats, Floats]:
        """The lowest and highest frequencies of some of its cells, in cycles a sample."""
        first = self.watched.start + cells["first"]
        return (first - 1) / self.length, (first + 2 * cells["bins"] - 1) / self.length


def _pool_starts(count: int, bins: int) -> Integers:
    """Pools overlap by half, and the last ends at the last bin."""
    room = count - (2 * bins - 1)
    if room < 0:
        return np.zeros(0, int)
    return np.rint(np.linspace(0, room, math.ceil(room / bins) + 1)).astype(int)
