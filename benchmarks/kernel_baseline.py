"""Subspace-CUSUM as one would write it in NumPy: the baselines that the kernel is timed against."""

import numpy as np

from detector_core.numerics.arrays import Floats


class NumpyCusum:
    """A running covariance and `numpy.linalg.eigh`, started on a full window."""

    def __init__(self, first_window: Floats, drift: float) -> None:
        self._ring, self._oldest = first_window.copy(), 0
        self._covariance = first_window.T @ first_window
        self._drift, self.statistic = drift, 0.0

    def per_sample(self, x: Floats) -> None:
        """One call of `eigh` for each sample."""
        ring, covariance = self._ring, self._covariance
        for entering in x:
            leaving = ring[self._oldest]
            covariance += entering[:, None] * entering - leaving[:, None] * leaving
            self._add(float(np.linalg.eigh(covariance)[1][:, -1] @ leaving) ** 2)
            ring[self._oldest] = entering
            self._oldest = (self._oldest + 1) % len(ring)

    def stacked(self, x: Floats) -> None:
        """One call of `eigh` for as many covariances as fit in the processor's cache."""
        samples = np.vstack([self._ring[self._oldest :], self._ring[: self._oldest], x])
        step = max(4, 2**15 // self._covariance.size)
        for start in range(0, len(x), step):
            entering = x[start : start + step]
            leaving = samples[start : start + len(entering)]
            changes = (
                entering[:, :, None] * entering[:, None] - leaving[:, :, None] * leaving[:, None]
            )
            covariances = self._covariance + np.cumsum(changes, axis=0)
            leading = np.linalg.eigh(covariances)[1][:, :, -1]
            for score in (np.einsum("ij,ij->i", leading, leaving) ** 2).tolist():
                self._add(score)
            self._covariance = covariances[-1]
        self._ring, self._oldest = samples[len(x) :], 0

    def _add(self, score: float) -> None:
        self.statistic = max(self.statistic, 0.0) + score - self._drift
