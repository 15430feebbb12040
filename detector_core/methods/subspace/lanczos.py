"""The iterative solver, for many channels: Lanczos steps, reading the covariance once for all.

Every window starts from a pseudo-random vector. The last window's eigenvector would save a few
steps, but it has seen the sample being scored, and it can be orthogonal to a new leader.
"""

import numpy as np

from detector_core.compiled import kernel
from detector_core.methods.subspace.group import SMALLEST_TRACE, Group, shared_trace
from detector_core.methods.subspace.lanes import (
    LaneArray,
    Lanes,
    Mask,
    any_lane,
    lane_numbers,
    maximum,
    spread,
    sqrt,
    where,
)
from detector_core.methods.subspace.tridiagonal import (
    ROUNDING,
    inverse_iteration,
    leading_eigenvalue,
)
from detector_core.methods.subspace.vectors import (
    BLOCK,
    add_product,
    dot,
    orthonormalise,
    project_out,
)

# The angle to the eigenvector is at most the residual over the gap: under 1e-6 at a gap of 0.1%.
_RESIDUAL = 9e-10
_MAX_STEPS = 512  # enough for that gap by the Kaniel-Paige bound, however the rest is spread
_STEPS_A_CHECK = 4


@kernel(inline=True)
def lanczos_scratch(width: int) -> int:
    """Lanes of scratch space that `lanczos_directions` needs. Most are never touched."""
    return (_MAX_STEPS + 1) * (width + 5)


@kernel()
def lanczos_directions(
    group: Group, first: int, last: int, seed: int, directions: LaneArray, scratch: LaneArray
) -> None:
    """Fill lanes `first` to `last` of `directions` with their windows' leading eigenvectors."""
    size, width, length = group.dimension, group.samples.shape[1], _MAX_STEPS + 1
    rows = scratch[: 5 * length].reshape((5, length))
    diagonal, coupling, ritz, accepted, work = rows[0], rows[1], rows[2], rows[3], rows[4]
    basis = scratch[5 * length : lanczos_scratch(width)].reshape((length, width))
    scale = 1.0 / maximum(_trace(group, first, last), SMALLEST_TRACE)
    for order in range(len(directions)):
        _fill_random(directions[order], size, seed + order)
        orthonormalise(directions, order, size)
        for channel in range(width):
            basis[0, channel] = directions[order, channel] if channel < size else spread(0.0)
        coupling[0] = spread(0.0)
        unsolved = (lane_numbers() > first - 1) & (lane_numbers() <= last)
        steps = 0
        while any_lane(unsolved):
            for _ in range(_STEPS_A_CHECK):
                _multiply(group, first, last, basis[steps], basis[steps + 1], work)
                _extend_basis(basis, steps, scale, diagonal, coupling, directions[:order], size)
                accepted[steps] = spread(0.0)
                steps += 1
            excess = _excess_residual(diagonal, coupling, steps, ritz, work)
            # A lane keeps the first answer that passes, however long its neighbours go on.
            for step in range(steps):
                accepted[step] = where(unsolved, ritz[step], accepted[step])
            unsolved = unsolved & (excess > (1.0 if steps < _MAX_STEPS else np.inf))
        vector = directions[order]
        for channel in range(size):
            vector[channel] = spread(0.0)
        for step in range(steps):
            weight = accepted[step]
            for channel in range(size):
                vector[channel] += weight * basis[step, channel]
        orthonormalise(directions, order, size)


@kernel()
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
    along, behind = spread(0.0), coupling[step]
    for channel in range(size):
        entry = scale * following[channel] - behind * previous[channel]
        following[channel] = entry
        along += entry * current[channel]
    for channel in range(size):
        following[channel] -= along * current[channel]
    project_out(following, found, len(found), size)
    length = sqrt(dot(following, following, size))
    exhausted = length <= 0.1 * ROUNDING
    diagonal[step], coupling[step + 1] = along, where(exhausted, 0.0, length)
    inverse = where(exhausted, 0.0, 1.0 / length)
    for channel in range(size):
        following[channel] *= inverse


@kernel()
def _excess_residual(
    diagonal: LaneArray, coupling: LaneArray, steps: int, ritz: LaneArray, work: LaneArray
) -> Lanes:
    """Fill `ritz` with the best vector in the basis; return its residual over the one allowed."""
    # Starting from the first basis vector passes over the copies of an eigenvalue that rounding
    # breeds after convergence: they have no part in it.
    for step in range(steps):
        ritz[step] = spread(1.0 if step == 0 else 0.0)
    eigenvalue = leading_eigenvalue(diagonal, coupling, steps)
    inverse_iteration(diagonal, coupling, steps, eigenvalue, ritz, work)
    residual: Lanes = coupling[steps] * abs(ritz[steps - 1]) / sqrt(dot(ritz, ritz, steps))
    return residual / (_RESIDUAL * eigenvalue + 0.1 * ROUNDING)


@kernel()
def _multiply(
    group: Group, first: int, last: int, vector: LaneArray, product: LaneArray, work: LaneArray
) -> None:
    """Each window's covariance times its lane of `vector`."""
    for channel in range(len(product)):
        product[channel] = spread(0.0)
    if group.shared_count:
        add_product(product, group.shared, vector)
    for start, stop in _own_spans(group, first, last):
        for row in range(start, stop, BLOCK):
            block, count = group.samples[row : row + BLOCK], min(BLOCK, stop - row)
            for offset in range(BLOCK):
                work[offset] = spread(0.0)
            add_product(work, block, vector)
            for offset in range(count):
                work[offset] = where(_holds(group, row + offset), work[offset], 0.0)
            add_product(product, block.T, work[:count])


@kernel()
def _trace(group: Group, first: int, last: int) -> Lanes:
    trace = spread(shared_trace(group.shared))
    for start, stop in _own_spans(group, first, last):
        for row in range(start, stop):
            energy = 0.0
            for channel in range(group.dimension):
                energy += group.samples[row, channel] * group.samples[row, channel]
            trace += where(_holds(group, row), energy, 0.0)
    return trace


@kernel(inline=True)
def _own_spans(group: Group, first: int, last: int) -> tuple[tuple[int, int], tuple[int, int]]:
    """The samples of windows `first` to `last` that come before and after the shared ones."""
    start, stop = first * group.hop, last * group.hop + group.window
    return (start, min(group.head, stop)), (group.head + group.shared_count, stop)


@kernel(inline=True)
def _holds(group: Group, row: int) -> Mask:
    starts = lane_numbers() * group.hop
    return (starts <= row) & (starts + group.window > row)


@kernel()
def _fill_random(vector: LaneArray, size: int, seed: int) -> None:
    """Uniform numbers about zero, from the SplitMix64 generator."""
    for channel in range(size):
        bits = np.uint64(seed * size + channel + 1) * np.uint64(0x9E3779B97F4A7C15)
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        vector[channel] = spread(float(bits >> np.uint64(11)) - 2.0**52 + 0.5)
