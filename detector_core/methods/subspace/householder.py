"""The direct solver, for few channels: reflect each window's covariance to tridiagonal form."""

from detector_core.compiled import kernel
from detector_core.methods.subspace.group import SMALLEST_TRACE, Group
from detector_core.methods.subspace.lanes import (
    LaneArray,
    lane_numbers,
    maximum,
    spread,
    sqrt,
    where,
)
from detector_core.methods.subspace.tridiagonal import inverse_iteration, leading_eigenvalue
from detector_core.methods.subspace.vectors import dot, orthonormalise

_NEGLIGIBLE = 1e-60  # a squared length that needs no reflection


@kernel(inline=True)
def householder_scratch(dimension: int, head: int) -> int:
    """Lanes of scratch space that `householder_directions` needs."""
    return (dimension + 4 + head) * dimension


@kernel()
def householder_directions(group: Group, directions: LaneArray, scratch: LaneArray) -> None:
    """Fill `directions` with the leading eigenvectors of every window of the group."""
    size = group.dimension
    rows = scratch[: householder_scratch(size, group.head)].reshape((size + 4 + group.head, size))
    matrix, own = rows[:size], rows[size + 4 :]
    diagonal, coupling, weights, work = rows[size], rows[size + 1], rows[size + 2], rows[size + 3]
    for order in range(len(directions)):
        _fill_covariance(group, matrix, own)
        for found in range(order):  # sink the directions already found below all the others
            for row in range(size):
                for column in range(row + 1):
                    matrix[row, column] -= 2.0 * directions[found, row] * directions[found, column]
        _tridiagonalise(matrix, diagonal, coupling, weights, work)
        # The leading eigenvector has these signs, so this start cannot be orthogonal to it.
        vector, sign = directions[order], spread(1.0)
        for row in range(size):
            sign = where(coupling[row] > 0.0, sign, -sign)
            vector[row] = sign
        bound = leading_eigenvalue(diagonal, coupling, size)
        inverse_iteration(diagonal, coupling, size, bound, vector, work)
        for row in range(2, size):  # undo the reflections
            along = weights[row] * dot(matrix[row], vector, row)
            for column in range(row):
                vector[column] -= along * matrix[row, column]
        orthonormalise(directions, order, size)


@kernel()
def _fill_covariance(group: Group, matrix: LaneArray, own: LaneArray) -> None:
    """The lower triangle of each window's covariance, scaled to a trace of one."""
    samples, size, window = group.samples, group.dimension, group.window
    ends = lane_numbers() * group.hop + window
    count = min(group.head, window)
    for slot in range(count):  # as in a ring buffer, a tail sample replaces a head sample
        for channel in range(size):
            own[slot, channel] = spread(samples[slot, channel])
        row = slot + window
        while row < group.head + window:
            arrived = ends > row
            for channel in range(size):
                own[slot, channel] = where(arrived, samples[row, channel], own[slot, channel])
            row += window
    trace = spread(0.0)
    for row in range(size):
        for column in range(row + 1):
            entry = spread(group.shared[row, column])
            for slot in range(count):
                entry += own[slot, row] * own[slot, column]
            matrix[row, column] = entry
        trace += matrix[row, row]
    scale = 1.0 / maximum(trace, SMALLEST_TRACE)
    for row in range(size):
        for column in range(row + 1):
            matrix[row, column] *= scale


@kernel()
def _tridiagonalise(
    matrix: LaneArray, diagonal: LaneArray, coupling: LaneArray, weights: LaneArray, work: LaneArray
) -> None:
    """Golub and Van Loan's algorithm 8.3.1, from the last row up.

    Row i is left holding the normal v of its reflection, I - weights[i] v v'.
    """
    for last in range(len(matrix) - 1, 1, -1):
        normal = matrix[last]
        squared, corner = dot(normal, normal, last), normal[last - 1]
        length = where(corner > 0.0, sqrt(squared), -sqrt(squared))
        weight = where(squared > _NEGLIGIBLE, 1.0 / (squared + corner * length), 0.0)
        normal[last - 1] = corner + length
        diagonal[last], coupling[last], weights[last] = normal[last], -length, weight
        for row in range(last):  # work = matrix @ normal
            entry = normal[row]
            total = matrix[row, row] * entry
            for column in range(row):
                total += matrix[row, column] * normal[column]
                work[column] += matrix[row, column] * entry
            work[row] = total
        along = 0.5 * weight * dot(work, normal, last)
        for row in range(last):
            entry = normal[row]
            change = weight * (work[row] - along * entry)
            work[row] = change
            for column in range(row + 1):
                matrix[row, column] = (
                    matrix[row, column] - entry * work[column] - change * normal[column]
                )
    diagonal[0], coupling[0] = matrix[0, 0], spread(0.0)
    if len(matrix) > 1:
        diagonal[1], coupling[1] = matrix[1, 1], matrix[1, 0]
