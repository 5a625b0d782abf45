"""The size limit that every reader applies before it allocates."""

import math
from collections.abc import Sequence

import numpy as np

from .. import _checks as checks


def affordable(shape: Sequence[int], itemsize: int) -> int:
    """The bytes that an array of this stated size takes, if there is room for it."""
    size = math.prod(map(int, shape)) * itemsize
    instead = "split it, or stream it from .npy or HDF5 with torchcs reconstruct"
    checks.fits_in_memory(f"an array of shape {tuple(map(int, shape))}", size, instead)
    return size


def loadable(shape: Sequence[int], dtype: np.dtype) -> None:
    """The same for an array that will be computed with: whole numbers are converted on the way."""
    affordable(shape, dtype.itemsize if dtype.kind in "fcV" else max(2 * dtype.itemsize, 4))
