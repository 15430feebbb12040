"""A large covariance, and its products with eight vectors at once.

Only the lower half is kept, in panels of eight rows: entry (8p + i, column) is at
`panels[panel_start(p) + column, i]`, for columns up to the end of the panel's diagonal block.
The products run through memory in order and keep a panel's eight sums in registers, which is why
they are written out.
"""

from typing import Any

from detector_core.methods.subspace.vectors import dot
from detector_core.numerics.arrays import Floats
from detector_core.numerics.compiled import part
from detector_core.numerics.lanes import (
    LaneArray,
    as_lanes,
    lane_sum,
)

LANES = 8
CHUNK = 128  # samples added in one pass over the covariance


@part()
def panel_start(panel: Any) -> Any:
    """The rows of storage that the panels before this one take."""
    return LANES * panel * (panel + 1) // 2


@part()
def symmetric_trace(panels: Floats, width: int) -> float:
    """The sum of the diagonal."""
    total = 0.0
    for row in range(width):
        total += panels[panel_start(row // LANES) + row, row % LANES]
    return total


@part()
def add_outer_products(panels: Floats, samples: Floats, sign: float, work: LaneArray) -> None:
    """Update (sign 1) or downdate (sign -1) by each sample. Here lanes run along the channels."""
    for start in range(0, len(samples), CHUNK):
        chunk = samples[start : start + CHUNK]
        in_lanes = as_lanes(chunk, LANES)
        for panel in range(in_lanes.shape[1]):
            for row in range(len(chunk)):
                work[row] = sign * in_lanes[row, panel]
            columns = panels[panel_start(panel) : panel_start(panel + 1)]
            add_product(as_lanes(columns, LANES)[:, 0], chunk.T, work[: len(chunk)], len(columns))


@part()
def add_product(total: LaneArray, matrix: Floats, vector: LaneArray, rows: int) -> None:
    """total += matrix[:rows] @ vector, where `rows` is a multiple of eight."""
    for block in range(rows // LANES):
        row = block * LANES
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


@part()
def set_symmetric_product(product: LaneArray, panels: Floats, vector: LaneArray) -> None:
    """product = covariance @ vector. Each stored entry is read once and used on both sides."""
    for panel in range(len(vector) // LANES):
        row, stored = panel * LANES, panels[panel_start(panel) :]
        own0, own1, own2, own3 = vector[row], vector[row + 1], vector[row + 2], vector[row + 3]
        own4, own5, own6, own7 = vector[row + 4], vector[row + 5], vector[row + 6], vector[row + 7]
        sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = 0.0
        for column in range(row):
            entry, cell, mirrored = vector[column], stored[column], product[column]
            sum0, mirrored = sum0 + cell[0] * entry, mirrored + cell[0] * own0
            sum1, mirrored = sum1 + cell[1] * entry, mirrored + cell[1] * own1
            sum2, mirrored = sum2 + cell[2] * entry, mirrored + cell[2] * own2
            sum3, mirrored = sum3 + cell[3] * entry, mirrored + cell[3] * own3
            sum4, mirrored = sum4 + cell[4] * entry, mirrored + cell[4] * own4
            sum5, mirrored = sum5 + cell[5] * entry, mirrored + cell[5] * own5
            sum6, mirrored = sum6 + cell[6] * entry, mirrored + cell[6] * own6
            sum7, mirrored = sum7 + cell[7] * entry, mirrored + cell[7] * own7
            product[column] = mirrored
        product[row], product[row + 1], product[row + 2], product[row + 3] = sum0, sum1, sum2, sum3
        product[row + 4], product[row + 5] = sum4, sum5
        product[row + 6], product[row + 7] = sum6, sum7
        add_product(product[row:], stored[row:].T, vector[row:][:LANES], LANES)


@part()
def set_block_product(product: LaneArray, block: Floats, vector: LaneArray) -> None:
    """product = block @ vector, for a block of eight rows."""
    sum0 = sum1 = sum2 = sum3 = sum4 = sum5 = sum6 = sum7 = 0.0
    for piece in range(len(vector) // LANES):
        for offset in range(LANES):  # unrolled, which turns the addresses into constants
            column = piece * LANES + offset
            entry = vector[column]
            sum0, sum1 = sum0 + block[0, column] * entry, sum1 + block[1, column] * entry
            sum2, sum3 = sum2 + block[2, column] * entry, sum3 + block[3, column] * entry
            sum4, sum5 = sum4 + block[4, column] * entry, sum5 + block[5, column] * entry
            sum6, sum7 = sum6 + block[6, column] * entry, sum7 + block[7, column] * entry
    product[0], product[1], product[2], product[3] = sum0, sum1, sum2, sum3
    product[4], product[5], product[6], product[7] = sum4, sum5, sum6, sum7


@part()
def row_product(left: Floats, right: Floats) -> float:
    """The inner product of two padded rows."""
    left_lanes, right_lanes = as_lanes(left, LANES), as_lanes(right, LANES)
    total: float = lane_sum(dot(left_lanes, right_lanes, len(left_lanes)))
    return total
