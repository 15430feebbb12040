"""The leading eigenvectors of a group's large covariances, by Lanczos steps.

Every window starts from a pseudo-random vector. The last window's eigenvector would save a few
steps, but it has seen the sample being scored, and it can be orthogonal to a new leader.

A random start can miss the leader if it is almost orthogonal to it. The chance is about the
residual asked for over the relative gap, whatever the data.
"""

import numpy as np

from detector_core.methods.subspace.group import Group, multiply, traces
from detector_core.methods.subspace.tridiagonal import (
    ROUNDING,
    inverse_iteration,
    leading_eigenvalue,
)
from detector_core.methods.subspace.vectors import SMALLEST_TRACE, dot, orthonormalise, project_out
from detector_core.numerics.compiled import part
from detector_core.numerics.lanes import (
    LaneArray,
    Lanes,
    any_lane,
    lane_numbers,
    maximum,
    sqrt,
    where,
)

# The angle to the eigenvector is at most the residual over the gap: under 1e-6 at a gap of 0.1%.
_RESIDUAL = 9e-10
_MAX_STEPS = 512  # enough for that gap by the Kaniel-Paige bound, however the rest is spread
_STEPS_A_CHECK = 4


@part()
def lanczos_scratch(width: int) -> int:
    """Lanes of scratch space that `leading_eigenvectors` needs. Most are never touched."""
    return (_MAX_STEPS + 1) * (width + 5)


@part()
def leading_eigenvectors(
    group: Group, seed: int, directions: LaneArray, scratch: LaneArray
) -> Lanes:
    """Fill `directions` with orthonormal eigenvectors, and return the last one's eigenvalue."""
    size, width, length = directions.shape[1], group.samples.shape[1], _MAX_STEPS + 1
    rows = scratch[: 5 * length].reshape((5, length))
    diagonal, coupling, ritz, accepted, work = rows[0], rows[1], rows[2], rows[3], rows[4]
    basis = scratch[5 * length : lanczos_scratch(width)].reshape((length, width))
    lanes, eigenvalue = lane_numbers(work[0]), 0.0
    trace = traces(group, lanes)
    scale = 1.0 / maximum(trace, SMALLEST_TRACE)
    for order in range(len(directions)):
        vector = directions[order]
        _fill_random(vector, size, seed + order)
        orthonormalise(directions, order, size)
        for channel in range(width):
            basis[0, channel] = vector[channel] if channel < size else 0.0
        coupling[0] = 0.0
        unsolved, steps = (lanes > group.first - 1) & (lanes <= group.last), 0
        while any_lane(unsolved) and steps < _MAX_STEPS:
            for _ in range(_STEPS_A_CHECK):
                multiply(group, basis[steps], basis[steps + 1], work)
                _extend_basis(basis, steps, scale, diagonal, coupling, directions[:order], size)
                accepted[steps] = 0.0
                steps += 1
            estimate, residual = _best_in_basis(diagonal, coupling, steps, ritz, work)
            # A lane keeps the first answer that passes, however long its neighbours go on.
            for step in range(steps):
                accepted[step] = where(unsolved, ritz[step], accepted[step])
            eigenvalue = where(unsolved, estimate, eigenvalue)
            unsolved = unsolved & (residual > _RESIDUAL * estimate + 0.1 * ROUNDING)
        for channel in range(size):
            vector[channel] = 0.0
        for step in range(steps):
            weight = accepted[step]
            for channel in range(size):
                vector[channel] += weight * basis[step, channel]
        orthonormalise(directions, order, size)
    return eigenvalue * trace


@part()
def _extend_basis(
    basis: LaneArray,
    step: int,
    scale: Lanes,
    diagonal: LaneArray,
    coupling: LaneArray,
    found: LaneArray,
    size: int,
) -> None:
    """Turn `basis[step + 1]` from the covariance times `basis[step]` into the next vector.

    The basis stays orthogonal until an eigenvector converges (Paige), so three terms are enough.
    """
    previous, current, following = basis[max(step - 1, 0)], basis[step], basis[step + 1]
    behind, even, odd = coupling[step], 0.0, 0.0  # two sums, so that neither waits for the other
    for pair in range(len(current) // 2):
        left, right = 2 * pair, 2 * pair + 1
        following[left] = scale * following[left] - behind * previous[left]
        even += following[left] * current[left]
        following[right] = scale * following[right] - behind * previous[right]
        odd += following[right] * current[right]
    along, even, odd = even + odd, 0.0, 0.0
    for pair in range(len(current) // 2):
        left, right = 2 * pair, 2 * pair + 1
        following[left] -= along * current[left]
        even += following[left] * following[left]
        following[right] -= along * current[right]
        odd += following[right] * following[right]
    length = sqrt(even + odd)
    if len(found):
        project_out(following, found, len(found), size)
        length = sqrt(dot(following, following, size))
    exhausted = length <= 0.1 * ROUNDING
    diagonal[step], coupling[step + 1] = along, where(exhausted, 0.0, length)
    inverse = where(exhausted, 0.0, 1.0 / length)
    for channel in range(size):
        following[channel] *= inverse


@part()
def _best_in_basis(
    diagonal: LaneArray, coupling: LaneArray, steps: int, ritz: LaneArray, work: LaneArray
) -> tuple[Lanes, Lanes]:
    """Fill `ritz` with the leading vector's coordinates; return its eigenvalue and residual."""
    # Starting from the first basis vector passes over the copies of an eigenvalue that rounding
    # breeds after convergence: they have no part in it. The leader's part can be small too, which
    # takes a third iteration.
    for step in range(steps):
        ritz[step] = 1.0 if step == 0 else 0.0
    eigenvalue = leading_eigenvalue(diagonal, coupling, steps)
    inverse_iteration(diagonal, coupling, steps, eigenvalue, ritz, work, 3)
    return eigenvalue, coupling[steps] * abs(ritz[steps - 1]) / sqrt(dot(ritz, ritz, steps))


@part()
def _fill_random(vector: LaneArray, size: int, seed: int) -> None:
    """Uniform numbers about zero, from the SplitMix64 generator."""
    for channel in range(size):
        bits = np.uint64(seed * size + channel + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        vector[channel] = float(bits >> np.uint64(11)) - 2.0**52 + 0.5
