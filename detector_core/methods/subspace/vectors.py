"""Vector and matrix arithmetic on lanes."""

from detector_core.arrays import Floats
from detector_core.compiled import kernel
from detector_core.methods.subspace.lanes import LaneArray, Lanes, spread, sqrt

BLOCK = 8  # rows that `add_product` keeps in registers


@kernel(inline=True)
def dot(left: LaneArray, right: LaneArray, size: int) -> Lanes:
    """The inner product of the first `size` entries."""
    total = spread(0.0)
    for index in range(size):
        total += left[index] * right[index]
    return total


@kernel()
def project_out(vector: LaneArray, directions: LaneArray, count: int, size: int) -> None:
    """Remove from `vector` its parts along the first `count` orthonormal directions."""
    for order in range(count):
        along = dot(directions[order], vector, size)
        for index in range(size):
            vector[index] -= along * directions[order, index]


@kernel()
def orthonormalise(directions: LaneArray, order: int, size: int) -> None:
    """Make one direction a unit vector at right angles to those before it."""
    vector = directions[order]
    if order:
        project_out(vector, directions, order, size)
    scale = 1.0 / sqrt(dot(vector, vector, size))
    for index in range(size):
        vector[index] *= scale


@kernel()
def add_product(total: LaneArray, matrix: Floats, vector: LaneArray) -> None:
    """total += matrix @ vector, for a matrix that all lanes share, with rows in whole blocks."""
    for block in range(len(matrix) // BLOCK):
        row = block * BLOCK
        sum0, sum1, sum2, sum3 = total[row], total[row + 1], total[row + 2], total[row + 3]
        sum4, sum5, sum6, sum7 = total[row + 4], total[row + 5], total[row + 6], total[row + 7]
        for column in range(len(vector)):
            entry = vector[column]
            sum0 += matrix[row, column] * entry
            sum1 += matrix[row + 1, column] * entry
            sum2 += matrix[row + 2, column] * entry
            sum3 += matrix[row + 3, column] * entry
            sum4 += matrix[row + 4, column] * entry
            sum5 += matrix[row + 5, column] * entry
            sum6 += matrix[row + 6, column] * entry
            sum7 += matrix[row + 7, column] * entry
        total[row], total[row + 1], total[row + 2], total[row + 3] = sum0, sum1, sum2, sum3
        total[row + 4], total[row + 5], total[row + 6], total[row + 7] = sum4, sum5, sum6, sum7
