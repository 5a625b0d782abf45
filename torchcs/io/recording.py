"""An instrument's array as it came, with what its file says about it."""

import functools
import os
from pathlib import Path
from typing import Any

from torch import Tensor

from .. import _checks as checks
from .._files import reading
from . import bart, pictures, stacks
from .arrays import ending, files_in, format_of, is_picture, load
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

    def __init__(self, source: Any, key: str | None = None, rows: slice | None = None) -> None:
        self.path: Any = None
        self.key, self.rows = key, rows
        self.notes: list[str] = []
        self.losses: list[str] = []
        self.sigma: Any = None
        if isinstance(source, (str, os.PathLike)):
            self.path, self.key = (Path(source), key) if key else split_key(source)
        elif key is not None:
            raise ValueError(f"key={key!r} names an array in a file, but the data are an array")
        else:
            self.data = _to_compute_with(checks.tensor("data", source).detach())

    @property
    def from_bart(self) -> bool:
        return self.path is not None and ending(self.path) == ".cfl"

    @functools.cached_property
    def data(self) -> Tensor:
        """The array, as floating-point or complex numbers."""
        if self.rows is not None:
            return _to_compute_with(stacks.load_rows(self.path, self.key, self.rows))
        data = _to_compute_with(load(self.path, self.key))
        return bart.real_if_possible(data) if self.from_bart else data

    @property
    def white(self) -> float:
        """The whole number that a picture file stores for 1; times it, `data` are counts again."""
        file = files_in(self.path)[0] if self.path and self.path.is_dir() else self.path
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
