"""What joining gives."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from detector_core.numerics.arrays import Floats


@dataclass(frozen=True, slots=True)
class Rows:
    values: Floats
    names: tuple[str, ...]
    times: NDArray[np.datetime64]

    @classmethod
    def of(cls, rows: Sequence[Sequence[float]], names: Iterable[str], times: list[int]) -> Self:
        names = tuple(names)
        values = np.array(rows, np.float64).reshape(len(rows), len(names))
        return cls(values, names, np.array(times, np.int64).view("datetime64[ns]"))

    def __len__(self) -> int:
        return len(self.values)
