"""NIfTI and FITS, whose libraries are extras."""

import functools
from pathlib import Path

import numpy as np

from .. import _checks as checks
from .._files import quietly
from .containers import Named
from .headers import STACK, Header, content_for
from .limits import affordable


def read_nifti(path: Path) -> np.ndarray:
    """The voxels with their scaling applied, axes in the file's order (i, j, k, ...)."""
    volume = checks.optional("nibabel", "formats").load(path, mmap=False)
    affordable(volume.shape, max(volume.get_data_dtype().itemsize, 4))
    return np.asarray(volume.dataobj)


def nifti_header(path: Path, key: str | None) -> Header:
    return Header(
        "nifti", checks.optional("nibabel", "formats").load(path).header.binaryblock.hex()
    )


def _storable(array: np.ndarray) -> np.ndarray:
    narrow = {"b1": "u1", "f2": "f4"}
    return array.astype(narrow.get(array.dtype.str[1:], array.dtype), copy=False)


def write_nifti(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    nibabel, array = checks.optional("nibabel", "formats"), _storable(array)
    array = np.moveaxis(array, (-2, -1), (0, 1)) if header == STACK else array
    kind, kept, affine = nibabel.Nifti1Image, None, np.eye(4)
    if block := bytes.fromhex(content_for("nifti", header) or ""):
        kind = nibabel.Nifti1Image if len(block) == 348 else nibabel.Nifti2Image
        kept = kind.header_class(block)
        affine = kept.get_best_affine()
    nibabel.save(kind(array, affine, kept, dtype=array.dtype), path)


def read_fits(path: Path) -> Named:
    """Each image extension by name, without the unit axes that radio astronomy adds."""
    fits = checks.optional("astropy.io.fits", "formats")

    def image(place: int) -> np.ndarray:
        with quietly(), fits.open(path, memmap=False) as units:
            affordable(units[place].shape, max(abs(units[place].header["BITPIX"]) // 8, 4))
            array = np.array(units[place].data)
        return array.squeeze(
            tuple(axis for axis in range(array.ndim - 2) if array.shape[axis] == 1)
        )

    with quietly(), fits.open(path, memmap=False) as units:
        found = [
            (place, unit.name) for place, unit in enumerate(units) if unit.is_image and unit.shape
        ]
    names = [name for _, name in found]
    return {
        name if name and names.count(name) == 1 else str(place): functools.partial(image, place)
        for place, name in found
    }


def fits_header(path: Path, key: str | None) -> Header:
    fits = checks.optional("astropy.io.fits", "formats")
    with quietly(), fits.open(path, memmap=False) as units:
        name = key or next(iter(read_fits(path)))
        return Header("fits", units[int(name) if name.isdigit() else name].header.tostring())


def write_fits(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    if array.dtype.kind == "c":
        raise ValueError("FITS images are real; save the magnitude, or use .npy")
    fits = checks.optional("astropy.io.fits", "formats")
    if cards := content_for("fits", header) or content_for("sky", header):
        cards = fits.Header.fromstring(cards) if isinstance(cards, str) else fits.Header(cards)
        shape = [cards[f"NAXIS{axis}"] for axis in range(cards.get("NAXIS", 0), 0, -1)]
        array, cards = array.reshape(shape or array.shape), cards.copy(strip=True)  # unit axes too
        for stale in ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"):
            cards.remove(stale, ignore_missing=True)
    unit = fits.PrimaryHDU(_storable(array), cards)
    unit.writeto(path, output_verify="silentfix+ignore")
