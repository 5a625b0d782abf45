"""An instrument's array as it came, with what its file says about it."""

import functools
import os
from collections.abc import Container
from pathlib import Path
from typing import Any

from torch import Tensor

from .. import _checks as checks
from .._files import reading
from . import bart, pictures, stacks
from .arrays import ending, files_in, format_of, is_picture, load, load_bands
from .headers import Header


def split_key(name: Any) -> tuple[Path, str | None]:
    """`FILE` or `FILE:KEY`."""
    file, colon, key = os.fspath(name).rpartition(":")
    keyed = colon and not Path(name).exists() and Path(file).is_file()
    return (Path(file), key) if keyed else (Path(name), None)


class Recording:
    """What `Instrument.prepare` is given. A file is read only when `data` is first asked for.

    Attributes:
        path, key: the file and the array in it, or `None`.
        sigma: the caller's noise level, if there is one.
        notes: append a line for each guess.
        losses: append a line for items that are left out, so that the others can go on.
    """

    path: Any = None
    key: str | None = None
    sigma: Any = None
    _rows: slice | None = None  # of a long stack, the part to read
    _without: Container[Path] = ()  # of a folder, the files that are not data

    def __init__(self, source: Any, key: str | None = None) -> None:
        self.notes: list[str] = []
        self.losses: list[str] = []
        if isinstance(source, (str, os.PathLike)):
            self.path, self.key = (Path(source), key) if key else split_key(source)
        elif key is not None:
            raise ValueError(f"key={key!r} names an array in a file, but the data are an array")
        else:
            self.data = _to_compute_with(checks.tensor("data", source).detach())

    @property
    def _from_bart(self) -> bool:
        return self.path is not None and ending(self.path) == ".cfl"

    @property
    def _bands(self) -> list[Path]:
        return files_in(self.path, without=self._without)

    def _part(self, rows: slice | None) -> "Recording":
        part = Recording(self.path, self.key)
        part._rows = rows
        return part

    def _forget(self) -> None:
        """Free what was read from a file. It is read again if it is asked for."""
        if self.path is not None:
            vars(self).pop("data", None)

    @functools.cached_property
    def data(self) -> Tensor:
        """The array, as floating-point or complex numbers."""
        if self._rows is not None:
            return _to_compute_with(stacks.load_rows(self.path, self.key, self._rows))
        data = (
            load_bands(self._bands, self.key) if self.path.is_dir() else load(self.path, self.key)
        )
        data = _to_compute_with(data)
        return bart.real_if_possible(data) if self._from_bart else data

    @property
    def white(self) -> float:
        """The whole number that a picture file stores for 1; times it, `data` are counts again."""
        file = self._bands[0] if self.path and self.path.is_dir() else self.path
        if file is None or not is_picture(file):
            return 1
        with reading(file):
            return pictures.white(file)

    @property
    def header(self) -> Header | None:
        """The file's geometry, for an image that lies on the grid of the data."""
        if self.path is None or self.path.is_dir():
            return None
        with reading(self.path) as file:
            return format_of(file).header(file, self.key)


def _to_compute_with(x: Tensor) -> Tensor:
    return checks.signal("data", x if x.is_complex() or x.is_floating_point() else x.float())
