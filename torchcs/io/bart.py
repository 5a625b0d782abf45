"""BART's pair of files: column-major complex64 in `.cfl`, its dimensions in `.hdr`."""

import itertools
import re
from pathlib import Path

import numpy as np
from torch import Tensor

from .._files import FileError, replacing
from .headers import Header, content_for
from .limits import affordable

_MOST_AXES, _LONGEST_HEADER = 32, 2**20
COILS, SETS, TIME = 3, 4, 10  # dimensions; the first three are space


def header_of(path: Path) -> Path:
    """The header that belongs to a `.cfl` file."""
    return path.with_suffix(".HDR" if path.suffix.isupper() else ".hdr")


def read(path: Path) -> np.ndarray:
    """The array with BART's axes, less the trailing ones of length 1."""
    header = header_of(path)
    if not header.is_file():
        raise ValueError(f"its header {header.name} is missing")
    with header.open("rb") as stream:
        content = stream.read(_LONGEST_HEADER)
    utf16 = content[:2] in (b"\xff\xfe", b"\xfe\xff")
    lines = content.decode("utf-16" if utf16 else "utf-8-sig", "replace").splitlines()
    lines = [line.strip() for line in lines if line.strip()]
    marked = [
        after for line, after in itertools.pairwise(lines) if re.fullmatch(r"#\s*Dimensions", line)
    ]
    if not marked or not re.fullmatch(r"[0-9]{1,15}(\s+[0-9]{1,15})*", marked[0]):
        raise ValueError(f"{header.name} needs a line '# Dimensions', then one of whole numbers")
    shape = [int(size) for size in marked[0].split()]
    if len(shape) > _MOST_AXES or 0 in shape:
        raise ValueError(f"{header.name} needs up to {_MOST_AXES} dimensions, none of them zero")
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    stated, actual = affordable(shape, 8), path.stat().st_size
    if stated != actual:
        raise ValueError(
            f"has {actual:,} bytes, but dimensions {shape} in {header.name} need {stated:,}"
        )
    return np.fromfile(path, "<c8").reshape(shape, order="F")


def write(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    if dimensions := content_for("bart", header):  # the one that each axis belongs on
        padded = array.reshape(*array.shape, *[1] * (16 - array.ndim))
        array = np.moveaxis(padded, range(array.ndim), dimensions)
    if array.ndim > 16 or array.size == 0:
        raise FileError(f"{path}: BART needs up to 16 axes, none empty; got shape {array.shape}")
    sizes = " ".join(map(str, (*array.shape, *[1] * (16 - array.ndim))))
    # The data is renamed last, so a `.cfl` that exists has its header.
    with replacing(path) as data, replacing(header_of(path)) as text:
        array.astype("<c8").ravel(order="F").tofile(data)
        text.write_text(f"# Dimensions\n{sizes}\n")


def real_if_possible(x: Tensor) -> Tensor:
    """Without an imaginary part that is all zero: BART stores every array as complex."""
    return x.real if x.is_complex() and not x.imag.any() else x


def padded(x: Tensor, axes: int = 16) -> Tensor:
    """With the trailing dimensions of length 1 that `read` leaves out."""
    return x.reshape(*x.shape, *[1] * (axes - x.ndim))
