"""MATLAB files: version 7.3, which is HDF5, and the earlier ones through SciPy."""

import functools
import io
import itertools
import struct
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .._files import quietly
from . import hdf5
from .containers import Named
from .headers import Header
from .limits import affordable

_NUMBERS = {
    "double",
    "single",
    "logical",
    *(f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)),
}
Leaves = Iterator[tuple[str, Callable[[], np.ndarray]]]


def read(path: Path) -> Named:
    """A struct's field is named `a/b`, and a cell `a/0`. Text and objects are left out."""
    import h5py

    if not h5py.is_hdf5(path):  # whatever version its header claims
        affordable((path.stat().st_size,), 1)
        return dict(pair for part in _variables(path.read_bytes()) for pair in _read_by_scipy(part))
    with h5py.File(path, "r") as file:
        found = (pair for name, v in hdf5.members(file) for pair in _in_hdf5(name, v, ()))
        places = list(itertools.islice(found, hdf5.MOST_NAMES))
    return {name: functools.partial(_from_hdf5, path, place) for name, place in places}


def _in_hdf5(name: str, found: Any, parents: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    import h5py

    kind = found.attrs.get("MATLAB_class", b"")
    kind, inside = kind.decode() if isinstance(kind, bytes) else kind, (*parents, found)
    other = kind not in (*_NUMBERS, "cell", "struct", "") or "MATLAB_object_decode" in found.attrs
    if other or name[0] == "#" or "MATLAB_empty" in found.attrs or found in parents:
        return
    if "MATLAB_sparse" in found.attrs:
        yield name, found.ref
    elif isinstance(found, h5py.Group):
        for field, part in hdf5.members(found):
            if _refers(part) and "MATLAB_class" not in part.attrs:  # a field of a struct array
                for place, item in enumerate(_referred(part)):
                    yield from _in_hdf5(f"{name}/{place}/{field}", item, inside)
            else:
                yield from _in_hdf5(f"{name}/{field}", part, inside)
    elif _refers(found):
        for place, item in enumerate(_referred(found)):
            yield from _in_hdf5(f"{name}/{place}", item, inside)
    elif hdf5.is_numeric(found):
        yield name, found.ref


def _refers(found: Any) -> bool:
    import h5py

    return isinstance(found, h5py.Dataset) and h5py.check_ref_dtype(found.dtype) is not None


def _referred(cells: Any) -> Iterator[Any]:
    affordable(cells.shape, 64)
    return (cells.file[reference] for reference in np.ravel(cells[()]))


def _from_hdf5(path: Path, place: Any) -> np.ndarray:
    import h5py
    import scipy.sparse

    with h5py.File(path, "r") as file:
        found = file[place]
        if "MATLAB_sparse" in found.attrs:
            data, rows, starts = (
                hdf5.values(found[part]) if part in found else np.zeros(0)
                for part in ("data", "ir", "jc")
            )
            shape = int(found.attrs["MATLAB_sparse"]), len(starts) - 1
            matrix = scipy.sparse.csc_matrix((data, rows.astype(int), starts.astype(int)), shape)
            array = _dense(matrix)
        else:
            array = hdf5.values(found).T  # MATLAB stores its column-major axes reversed
        return array != 0 if found.attrs.get("MATLAB_class") == b"logical" else array


def _dense(matrix: Any) -> np.ndarray:
    affordable(matrix.shape, matrix.dtype.itemsize)
    matrix = matrix.tocsc() if matrix.format == "coo" else matrix
    matrix.check_format()  # SciPy would follow a wrong index out of bounds
    return matrix.toarray()


def _variables(content: bytes) -> Iterator[bytes]:
    """Each variable as a file of its own, so that one that SciPy trips on spoils no other."""
    if (order := {b"IM": "<", b"MI": ">"}.get(content[126:128])) is None or 0 in content[:4]:
        yield content  # version 4
        return
    start = 128
    while start + 8 <= len(content):  # stray bytes may follow the last
        end = start + 8 + struct.unpack_from(f"{order}I", content, start + 4)[0]
        if end > len(content):
            raise ValueError("the file is truncated")
        yield content[:128] + content[start:end]
        start = end


def _read_by_scipy(content: bytes) -> Leaves:
    import scipy.io

    try:
        listed = scipy.io.whosmat(io.BytesIO(content))
    except TypeError:  # an object, which has no shape
        return
    for name, shape, kind in listed:
        try:
            affordable(
                () if kind == "sparse" else shape, 8 if kind in ("double", "cell", "struct") else 1
            )
        except ValueError as error:
            yield name, functools.partial(_refuse, error)
            return
    # MATLAB stores doubles that hold whole numbers as small integers. SciPy can undo that, but
    # then drops imaginary parts, so each array's class and its values are read apart.
    with quietly():
        stored, classed = (
            scipy.io.loadmat(io.BytesIO(content), mat_dtype=b) for b in (False, True)
        )
    for name in (name for name in stored if name[:2] != "__"):
        for (path, value), (_, cast) in zip(
            _leaves(name, stored[name]), _leaves(name, classed[name])
        ):
            if hasattr(value, "toarray"):
                yield path, functools.partial(_dense, value)
            else:
                yield (
                    path,
                    functools.partial(np.asarray, value if value.dtype.kind == "c" else cast),
                )


def _refuse(error: Exception) -> np.ndarray:
    raise error


def _leaves(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if hasattr(value, "toarray"):
        yield name, value
    elif type(value) is not np.ndarray or value.size == 0:  # objects and functions are subclasses
        return
    elif value.dtype.kind in "biufc":
        yield name, value
    elif value.dtype.names or value.dtype.hasobject:
        for place, item in enumerate(value.ravel(order="F")):
            prefix = name if value.size == 1 and value.dtype.names else f"{name}/{place}"
            for field in value.dtype.names or [None]:
                yield from (
                    _leaves(f"{prefix}/{field}", item[field]) if field else _leaves(prefix, item)
                )


def write(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    import scipy.io

    with path.open("wb") as stream:
        scipy.io.savemat(stream, {key: array})
