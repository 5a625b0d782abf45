"""NumPy files."""

import functools
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any

import numpy as np

from .headers import Header
from .limits import loadable

Named = dict[str, Callable[[], Any]]


def npy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], bool, np.dtype]:
    """The shape, whether the order is Fortran's, and the type."""
    layout = np.lib.format
    old = layout.read_magic(stream) == (1, 0)
    read = layout.read_array_header_1_0 if old else layout.read_array_header_2_0
    shape, fortran, dtype = read(stream)
    if dtype.hasobject:
        raise ValueError("holds Python objects, which would run code; save plain arrays")
    return shape, fortran, dtype


def _npy(stream: IO[bytes]) -> np.ndarray:
    shape, _, dtype = npy_header(stream)
    loadable(shape, dtype)
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read_npy(path: Path) -> np.ndarray:
    with path.open("rb") as stream:
        return _npy(stream)


def write_npy(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    with path.open("wb") as stream:
        np.save(stream, array)


def read_npz(path: Path) -> Named:
    def member(name: str) -> np.ndarray:
        with zipfile.ZipFile(path) as archive, archive.open(name) as stream:
            return _npy(stream)

    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if name.endswith(".npy")]
    return {name.removesuffix(".npy"): functools.partial(member, name) for name in names}


def write_npz(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    with (
        zipfile.ZipFile(path, "w") as archive,
        archive.open(f"{key}.npy", "w", force_zip64=True) as stream,
    ):
        np.save(stream, array)
