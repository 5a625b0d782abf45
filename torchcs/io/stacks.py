"""Reading and writing a large stack a few items at a time."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from torch import Tensor

from .._files import reading, replacing
from . import containers, hdf5
from .arrays import as_tensor, ending, keys, write
from .headers import Header
from .limits import affordable, loadable


def stated_shape(path: Path, key: str | None) -> tuple[int, ...] | None:
    """The array's shape, if the format lets a part of it be read."""
    if path.is_dir() or ending(path) not in (".npy", ".h5", ".hdf5"):
        return None
    with reading(path):
        if ending(path) == ".npy":
            with path.open("rb") as stream:
                shape, fortran, _ = containers.npy_header(stream)
            return None if fortran else shape
        import h5py

        names = keys(path)
        if (name := key or (names[0] if len(names) == 1 else None)) not in names:
            return None  # loading it will say what is wrong
        with h5py.File(path, "r") as file:
            return file[name].shape


def load_rows(path: Path, key: str | None, rows: slice) -> Tensor:
    """Part of the first axis of an array that has a `stated_shape`."""
    with reading(path):
        if ending(path) == ".npy":  # not mapped, as that counts against a cap on memory
            with path.open("rb") as stream:
                (length, *item), _, dtype = containers.npy_header(stream)
                kept, size = range(length)[rows], math.prod(item)
                loadable((len(kept), *item), dtype)
                part = np.fromfile(
                    stream, dtype, len(kept) * size, offset=kept.start * size * dtype.itemsize
                )
            return as_tensor(part.reshape(len(kept), *item))
        import h5py

        with h5py.File(path, "r") as file:
            return as_tensor(hdf5.values(file[key or keys(path)[0]], rows))


def join(path: Path, parts: Iterable[Path], header: Header | None, peak: float) -> None:
    """Join `.npy` files along their first axis; one at a time, if `path` is `.npy` or HDF5.

    A picture is divided by `peak`.
    """
    parts = list(parts)
    first = np.load(parts[0], mmap_mode="r")
    if len(shapes := {np.load(part, mmap_mode="r").shape[1:] for part in parts}) > 1:
        raise ValueError(f"its slices came out in different shapes, {shapes}; give `shape`")
    shape = (sum(len(np.load(part, mmap_mode="r")) for part in parts), *first.shape[1:])
    if ending(path) == ".npy":
        with replacing(path) as temporary, temporary.open("wb") as stream:
            layout = {"descr": first.dtype.str, "fortran_order": False, "shape": shape}
            np.lib.format.write_array_header_1_0(stream, layout)
            for part in parts:
                stream.write(np.load(part).astype(first.dtype, copy=False).tobytes())
    elif ending(path) in (".h5", ".hdf5"):
        import h5py

        with replacing(path) as temporary, h5py.File(temporary, "w") as file:
            dataset, start = file.create_dataset("x", shape, first.dtype), 0
            for array in map(np.load, parts):
                dataset[start : start + len(array)], start = array, start + len(array)
    else:
        affordable(shape, 2 * first.itemsize)
        write(path, np.concatenate([np.load(part) for part in parts]) / peak, header)
