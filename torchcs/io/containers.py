"""NumPy, MATLAB and HDF5 files."""

import functools
import io
import struct
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from .headers import Header
from .limits import affordable

Named = dict[str, Callable[[], Any]]


def _npy(stream: IO[bytes]) -> np.ndarray:
    layout = np.lib.format
    old = layout.read_magic(stream) == (1, 0)
    shape, _, dtype = (layout.read_array_header_1_0 if old else layout.read_array_header_2_0)(
        stream
    )
    if dtype.hasobject:
        raise ValueError("holds Python objects, which would run code; save plain arrays")
    affordable(shape, dtype.itemsize)
    stream.seek(0)
    return layout.read_array(stream, allow_pickle=False)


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


def joined(array: np.ndarray) -> np.ndarray:
    """Turn HDF5's pairs of real and imaginary fields into complex numbers."""
    if array.dtype.names not in (("real", "imag"), ("r", "i")):
        return array
    real, imaginary = array.dtype.names  # type: ignore[misc]
    return array[real] + np.complex64(1j) * array[imaginary]


def read_hdf5(path: Path, matlab: bool = False) -> Named:
    import h5py

    def dataset(name: str) -> np.ndarray:
        with h5py.File(path, "r") as file:
            found = file[name]
            affordable(found.shape, found.dtype.itemsize)
            array = joined(np.asarray(found[()]))
            if found.attrs.get("MATLAB_class") == b"logical":
                array = array != 0
        return array.T if matlab else array  # MATLAB stores its column-major axes reversed

    def note(name: str, found: Any) -> None:
        # Data that lives in other files is left alone: a file may not choose what else is read.
        if (
            not isinstance(found, h5py.Dataset)
            or found.is_virtual
            or found.external
            or name[0] == "#"
        ):
            return
        numeric = found.dtype.kind in "biufc" or found.dtype.names in (("real", "imag"), ("r", "i"))
        text = found.attrs.get("MATLAB_class") == b"char" or "MATLAB_empty" in found.attrs
        if numeric and not text and found.shape is not None:
            names.append(name)

    names: list[str] = []
    with h5py.File(path, "r") as file:
        file.visititems(note)
    return {name: functools.partial(dataset, name) for name in names}


def write_hdf5(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    import h5py

    with h5py.File(path, "w") as file:
        file[key] = array


def read_matlab(path: Path) -> Named:
    import h5py
    import scipy.io

    if h5py.is_hdf5(path):  # whatever version its header claims
        return read_hdf5(path, matlab=True)
    affordable((path.stat().st_size,), 1)
    content = _whole_elements(path.read_bytes())
    for _, shape, kind in scipy.io.whosmat(io.BytesIO(content)):
        affordable(shape, 8 if kind in ("double", "sparse", "cell", "struct") else 1)
    variables = scipy.io.loadmat(io.BytesIO(content))
    found = (pair for name, v in variables.items() if name[:2] != "__" for pair in _leaves(name, v))
    return {name: functools.partial(np.asarray, array) for name, array in found}


def _whole_elements(content: bytes) -> bytes:
    """A version 5 file without stray bytes after its last variable, which SciPy trips on."""
    order = {b"IM": "<", b"MI": ">"}.get(content[126:128])
    end = 128
    while order and end + 8 <= len(content):
        end += 8 + struct.unpack_from(f"{order}I", content, end + 4)[0]
    if order and end > len(content):
        raise ValueError("the file is truncated")
    return content[:end] if order else content


def _leaves(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    value = value.toarray() if hasattr(value, "toarray") else np.asarray(value)
    if value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names or value.dtype.hasobject:
        for place, item in enumerate(value.ravel(order="F")):
            prefix = name if value.size == 1 and value.dtype.names else f"{name}/{place}"
            if value.dtype.names:
                for field in value.dtype.names:
                    yield from _leaves(f"{prefix}/{field}", item[field])
            elif isinstance(item, np.ndarray):
                yield from _leaves(prefix, item)


def write_matlab(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    import scipy.io

    with path.open("wb") as stream:
        scipy.io.savemat(stream, {key: array})
