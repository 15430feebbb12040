"""Regenerate the constants of the adaptive method's design, and check them away from their grid.

python -m benchmarks.paper.fit_adaptive
"""

import itertools
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from rich.progress import track
from scipy.optimize import least_squares

from benchmarks.paper import rare_alarms
from benchmarks.paper.simulation import delays_after_noise, gaussian, method_for
from detector_core import Settings
from detector_core.methods.adaptive import design as adaptive
from detector_core.numerics.arrays import Floats

Grid = tuple[tuple[int, ...], tuple[float, ...]]  # dimensions, thresholds
Measured = dict[tuple[int, float], float]

FITTED: Grid = (1, 2, 4, 8, 16, 32, 64, 128, 256), (2, 4, 6, 8.5, 13, 20, 32)
OTHERS: Grid = (3, 12, 45, 190), (3, 7, 10, 26)


def _effort(dimension: int) -> int:
    return min(600, max(20, 12_000 // (dimension + dimension**2 // 64)))


def _rate_factors(grid: Grid, random: np.random.Generator) -> Measured:
    return {
        (k, threshold): rare_alarms.rate_factor(k, threshold, 8 * _effort(k), random).mean
        for k, threshold in track(list(itertools.product(*grid)), "false alarms")
    }


def _delays(grid: Grid, random: np.random.Generator) -> Measured:
    measured = {}
    # Below these thresholds, noise alone would end most runs before their change.
    thresholds = [threshold for threshold in grid[1] if threshold > 6]
    for k in track(grid[0], "delays"):
        method, design = method_for(Settings(method="adaptive", arl=1e15), k)
        designs = [replace(design, threshold=threshold) for threshold in thresholds]
        sources = gaussian(random, k), gaussian(random, k, snr=1)
        delays = delays_after_noise(method, designs, *sources, runs=3 * _effort(k))
        measured |= {(k, at): delay.mean for at, delay in zip(thresholds, delays, strict=True)}
    return measured


def _fit(
    name: str,
    formula: Callable[..., float],
    measure: Callable[..., Measured],
    seed: int,
    caution: float,
) -> None:
    """Fit a formula's constants, with too low a value counted `caution` times."""

    def errors(constants: Floats, measured: Measured) -> Floats:
        return np.log([formula(*at, tuple(constants)) / value for at, value in measured.items()])

    random, in_use = np.random.default_rng(seed), np.array(getattr(adaptive, name))
    on_grid, off_grid = measure(FITTED, random), measure(OTHERS, random)

    def losses(constants: Floats) -> Floats:
        error = errors(constants, on_grid)
        return np.where(error < 0, caution * error, error)

    fitted = least_squares(losses, in_use).x
    print(name, "=", tuple(fitted.round(3).tolist()))
    for label, constants in (("fitted", fitted), ("in use", in_use)):
        for where, measured in (("on the grid", on_grid), ("off it", off_grid)):
            error = errors(constants, measured)
            print(f"  {label}, {where}: {error.min():+.1%} to {error.max():+.1%}")


def main() -> None:
    """Print the fitted constants, and the errors of those in use."""

    def delay(dimension: int, threshold: float, constants: tuple[float, ...]) -> float:
        return adaptive.expected_delay(dimension, threshold, 1.0, constants)

    _fit("OVERSHOOT", adaptive.rate_factor, _rate_factors, seed=8, caution=4)
    _fit("CLIMB", delay, _delays, seed=9, caution=1)


if __name__ == "__main__":
    main()
