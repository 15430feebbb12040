"""Rows padded with zeros to whole groups of columns, which kernels take side by side."""

import numpy as np

from detector_core.numerics.arrays import Floats

GROUP = 8


def padded(width: int) -> int:
    """The width rounded up to whole groups."""
    return -(-width // GROUP) * GROUP


def pad(columns: Floats) -> Floats:
    """A copy with columns of zeros added, up to whole groups."""
    wide = np.zeros((*columns.shape[:-1], padded(columns.shape[-1])))
    wide[..., : columns.shape[-1]] = columns
    return wide


def unpad(wide: Floats, width: int) -> Floats:
    """The first `width` columns, contiguous. It is the array itself if that has no others."""
    if wide.shape[1] == width:
        return wide
    return wide[:, :width].copy()
