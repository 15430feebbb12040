"""From columns of cells to channels, for every format that has columns."""
