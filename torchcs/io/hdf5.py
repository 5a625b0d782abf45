"""HDF5 files."""

import functools
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .containers import Named
from .headers import Header
from .limits import loadable

_PAIRS = (("real", "imag"), ("r", "i"))
_CHUNK = 2**24
MOST_NAMES = 100_000  # links can multiply them without end


def is_numeric(found: Any) -> bool:
    return found.shape is not None and (found.dtype.kind in "biufc" or found.dtype.names in _PAIRS)


def values(dataset: Any, rows: slice | None = None) -> np.ndarray:
    """With HDF5's pairs of real and imaginary fields as complex numbers."""
    if dataset.external:
        raise ValueError(f"{dataset.name} is stored in other files, which are not read")
    for source in dataset.virtual_sources() if dataset.is_virtual else ():
        # HDF5 would fill in for a missing source without a word.
        if source.file_name != "." and not _is_beside(dataset.file.filename, source.file_name):
            raise ValueError(f"{dataset.name} needs {source.file_name} in the same folder")
    first = () if rows is None else (len(range(len(dataset))[rows]),)
    loadable((*first, *dataset.shape[len(first) :]), dataset.dtype)
    array = np.asarray(dataset[() if rows is None else rows])
    if array.dtype.names not in _PAIRS:
        return array
    real, imaginary = array.dtype.names  # type: ignore[misc]
    return array[real] + np.complex64(1j) * array[imaginary]


def check_heaps(path: Path) -> None:
    """Call it before reading strings or ragged arrays: on a damaged heap, HDF5 loops for ever."""
    with path.open("rb") as stream:
        for start in range(0, path.stat().st_size, _CHUNK):
            stream.seek(start)
            for found in re.finditer(b"GCOL\x01\0\0\0", stream.read(_CHUNK + 7)):
                stream.seek((heap := start + found.start()) + 8)
                place, end = heap + 16, heap + int.from_bytes(stream.read(8), "little")
                while place + 16 <= end:
                    stream.seek(place)
                    index, size = struct.unpack("<H6xQ", stream.read(16))
                    place += (step := 16 + -(-size // 8) * 8 if index else size)
                    if step < 16 or place > end:
                        raise ValueError("is damaged: an object does not fit its heap")


def _is_beside(file: str, other: str) -> bool:
    """A file may have others read, but only from its own folder and those below it."""
    folder = Path(file).resolve().parent
    return (folder / other).is_file() and (folder / other).resolve().is_relative_to(folder)


def members(group: Any) -> Iterator[tuple[str, Any]]:
    """By every link that leads somewhere."""
    import h5py

    for name in group:
        link = group.get(name, getlink=True)
        if isinstance(link, h5py.ExternalLink) and not _is_beside(
            group.file.filename, link.filename
        ):
            continue
        try:
            yield name, group[name]
        except (KeyError, RuntimeError):
            if isinstance(link, h5py.HardLink):
                raise


def _datasets(group: Any, prefix: str, parents: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    import h5py

    for name, found in members(group):
        if isinstance(found, h5py.Group) and found not in parents:
            yield from _datasets(found, f"{prefix}{name}/", (*parents, found))
        yield f"{prefix}{name}", found


def read(path: Path) -> Named:
    import h5py

    def load(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            return values(file[name])

    named: Named = {}
    loaders: dict[Any, Any] = {}
    with h5py.File(path, "r") as file:
        for count, (name, found) in enumerate(_datasets(file, "", (file["/"],))):
            if count > MOST_NAMES:
                raise ValueError(f"has over {MOST_NAMES:,} names")
            if isinstance(found, h5py.Dataset) and is_numeric(found) and name[0] != "#":
                named[name] = loaders.setdefault(found.id, functools.partial(load, name))
    return named


def write(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file[key] = array
