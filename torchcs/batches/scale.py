"""One scale for all the pictures of a run, so that they can be compared and none is white."""

import warnings
from pathlib import Path

import numpy as np

from .._files import replacing
from ..io.arrays import ending, is_picture
from ..metrics import DARKEST_PICTURE


def is_needed(target: Path) -> bool:
    """Whether the format holds only 0 to 1. Its results wait as arrays until all are there."""
    return is_picture(target) and ending(target) not in (".tif", ".tiff")


def settle(results: list[Path], folder: Path | None, resumed: bool, always: bool) -> float:
    """What to divide by: unless `always`, 1 for what looks like a picture. A folder keeps it."""
    largest = max(float(np.nanmax(np.abs(np.load(result)))) for result in results)
    peak = (largest or 1.0) if always or not DARKEST_PICTURE <= largest <= 2 else 1.0
    if folder is None:
        return peak
    if (note := folder / ".torchcs-peak").exists() and resumed:
        peak = float(note.read_text())
        if largest > 2 * peak:
            warnings.warn(
                f"{folder}: new pictures are clipped; `overwrite` rescales all", stacklevel=2
            )
    with replacing(note) as temporary:
        temporary.write_text(repr(peak))
    return peak
