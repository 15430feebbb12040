"""Regenerate `detector_core.design.overlap.FINITE_SIZE`, and check it away from its grid.

python -m benchmarks.paper.fit_overlap
"""

import itertools

import numpy as np
from rich.progress import track
from scipy.linalg import eigh_tridiagonal
from scipy.optimize import least_squares

from detector_core.design.overlap import FINITE_SIZE, overlap
from detector_core.numerics.arrays import Floats

Case = tuple[int, int, float, int]  # dimension, window, snr, rank

FIT_SHAPES = [(k, 1) for k in (2, 3, 5, 8, 16, 32, 64, 256, 2000)] + [(4, 2), (12, 2), (24, 4)]
CHECK_SHAPES = [(k, 1) for k in (4, 11, 45, 100, 700)] + [(7, 2), (20, 3), (16, 8)]


def simulate_overlap(case: Case, draws: int, random: np.random.Generator) -> float:
    """The mean squared cosine between a window's leading subspace and the true one."""
    dimension, window, snr, rank = case
    total = 0.0
    for _ in range(draws):
        if rank == 1:
            # Reflections that spare the true direction make the samples bidiagonal, with chi
            # entries (Bloemendal and Virag 2013); the eigenvector lives in the first of them.
            place = np.arange(min(dimension, window + 1, 120))
            main = random.gamma((window - place) / 2, 2)
            side = random.gamma((dimension - 1 - place[:-1]) / 2, 2)
            main[0] *= 1 + snr
            top = (place[-1], place[-1])
            diagonal, coupling = main + np.append(0, side), np.sqrt(main[:-1] * side)
            vectors = eigh_tridiagonal(diagonal, coupling, select="i", select_range=top)[1]
        else:
            # Bartlett's triangular factor stands in for the samples.
            rows = min(window, dimension)
            factor = np.triu(random.standard_normal((rows, dimension)))
            np.fill_diagonal(factor, np.sqrt(random.chisquare(window - np.arange(rows))))
            factor[:, :rank] *= np.sqrt(1 + snr)
            vectors = np.linalg.eigh(factor.T @ factor)[1][:, -rank:]
        total += float(np.sum(vectors[:rank] ** 2)) / rank
    return total / draws


def _cases(shapes: list[tuple[int, int]], snrs: list[float], lengths: list[float]) -> list[Case]:
    """Windows as multiples of the shortest that Lemma 1 allows."""
    return sorted(
        {
            (k, max(rank, round(length * k * (1 + snr) / snr**2)), snr, rank)
            for (k, rank), snr, length in itertools.product(shapes, snrs, lengths)
        }
    )


def _errors(constants: Floats, cases: list[Case], simulated: Floats) -> Floats:
    """Relative errors, damped where the overlap is too small to be of use."""
    predicted = np.array([overlap(*case, finite_size=tuple(constants)) for case in cases])
    return (predicted - simulated) / (simulated + 0.1)


def main() -> None:
    """Print the fitted constants, and the errors of those in use."""
    random = np.random.default_rng(7)
    grids = {
        "fitted grid": _cases(FIT_SHAPES, [0.15, 0.5, 1.5, 4, 12, 40], [0.4, 1, 1.8, 3, 6, 15]),
        "other cases": _cases(CHECK_SHAPES, [0.3, 1, 7, 25], [0.6, 1.4, 2.3, 4, 10]),
    }
    simulated = {
        name: np.array([simulate_overlap(case, 1500, random) for case in track(cases, name)])
        for name, cases in grids.items()
    }
    data = grids["fitted grid"], simulated["fitted grid"]
    fitted = least_squares(_errors, [2, 1, 4, 1, 0.5], args=data).x
    print("FINITE_SIZE =", tuple(fitted.round(2).tolist()))
    for name, cases in grids.items():
        errors = _errors(np.array(FINITE_SIZE), cases, simulated[name])
        print(
            f"in use, {name}: rms {np.sqrt(np.mean(errors**2)):.1%}, worst {max(abs(errors)):.1%}"
        )


if __name__ == "__main__":
    main()
