"""NIfTI and FITS, whose libraries are extras."""

import functools
import warnings
from pathlib import Path

import numpy as np

from .. import _checks as checks
from .containers import Named
from .limits import affordable


def read_nifti(path: Path) -> np.ndarray:
    """The voxels with their scaling applied, axes in the file's order (i, j, k, ...)."""
    volume = checks.optional("nibabel", "formats").load(path, mmap=False)
    affordable(volume.shape, max(volume.get_data_dtype().itemsize, 4))
    return np.asarray(volume.dataobj)


def _storable(array: np.ndarray) -> np.ndarray:
    narrow = {"b1": "u1", "f2": "f4"}
    return array.astype(narrow.get(array.dtype.str[1:], array.dtype), copy=False)


def write_nifti(path: Path, array: np.ndarray, key: str) -> None:
    nibabel, array = checks.optional("nibabel", "formats"), _storable(array)
    nibabel.save(nibabel.Nifti1Image(array, np.eye(4), dtype=array.dtype), path)


def read_fits(path: Path) -> Named:
    """Each image extension by name, without the unit axes that radio astronomy adds."""
    fits = checks.optional("astropy.io.fits", "formats")

    def image(place: int) -> np.ndarray:
        with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as units:
            affordable(units[place].shape, max(abs(units[place].header["BITPIX"]) // 8, 4))
            array = np.array(units[place].data)
        return array.squeeze(
            tuple(axis for axis in range(array.ndim - 2) if array.shape[axis] == 1)
        )

    with warnings.catch_warnings(action="ignore"), fits.open(path, memmap=False) as units:
        found = [
            (place, unit.name) for place, unit in enumerate(units) if unit.is_image and unit.shape
        ]
    names = [name for _, name in found]
    return {
        name if name and names.count(name) == 1 else str(place): functools.partial(image, place)
        for place, name in found
    }


def write_fits(path: Path, array: np.ndarray, key: str) -> None:
    if array.dtype.kind == "c":
        raise ValueError("FITS images are real; save the magnitude, or use .npy")
    checks.optional("astropy.io.fits", "formats").PrimaryHDU(_storable(array)).writeto(path)
