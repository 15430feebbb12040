"""Vector arithmetic on lanes."""

from detector_core.numerics.compiled import part
from detector_core.numerics.lanes import LaneArray, Lanes, sqrt

SMALLEST_TRACE = 1e-305  # whose reciprocal is still finite


@part()
def dot(left: LaneArray, right: LaneArray, size: int) -> Lanes:
    """The inner product of the first `size` entries."""
    total = left[0] * right[0]
    for index in range(1, size):
        total += left[index] * right[index]
    return total


@part()
def project_out(vector: LaneArray, directions: LaneArray, count: int, size: int) -> None:
    """Remove from `vector` its parts along the first `count` orthonormal directions."""
    for order in range(count):
        along = dot(directions[order], vector, size)
        for index in range(size):
            vector[index] -= along * directions[order, index]


@part()
def orthonormalise(directions: LaneArray, order: int, size: int) -> None:
    """Make one direction a unit vector at right angles to those before it."""
    vector = directions[order]
    if order:
        project_out(vector, directions, order, size)
    scale = 1.0 / sqrt(dot(vector, vector, size))
    for index in range(size):
        vector[index] *= scale
