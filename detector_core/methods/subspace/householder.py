"""The leading eigenpair of a small matrix, by reflecting it to tridiagonal form."""

from detector_core.methods.subspace.tridiagonal import inverse_iteration, leading_eigenvalue
from detector_core.methods.subspace.vectors import dot
from detector_core.numerics.compiled import part
from detector_core.numerics.lanes import LaneArray, Lanes, sqrt, where

WORK_ROWS = 4
_NEGLIGIBLE = 1e-60  # a squared length that needs no reflection


@part()
def leading_eigenpair(matrix: LaneArray, vector: LaneArray, scratch: LaneArray) -> Lanes:
    """Return the largest eigenvalue, and fill `vector` with its eigenvector, not normalised.

    `matrix` is the lower triangle of a symmetric matrix of norm about one, and is overwritten.
    """
    size = len(matrix)
    diagonal, coupling, weights, work = scratch[0], scratch[1], scratch[2], scratch[3]
    _tridiagonalise(matrix, diagonal, coupling, weights, work)
    sign = 1.0
    for row in range(size):  # the eigenvector has these signs, so the start cannot miss it
        sign = where(coupling[row] > 0.0, sign, -sign)
        vector[row] = sign
    eigenvalue = leading_eigenvalue(diagonal, coupling, size)
    inverse_iteration(diagonal, coupling, size, eigenvalue, vector, work, 2)
    for row in range(2, size):  # undo the reflections
        along = weights[row] * dot(matrix[row], vector, row)
        for column in range(row):
            vector[column] -= along * matrix[row, column]
    return eigenvalue


@part()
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
    diagonal[0], coupling[0] = matrix[0, 0], 0.0
    if len(matrix) > 1:
        diagonal[1], coupling[1] = matrix[1, 1], matrix[1, 0]
