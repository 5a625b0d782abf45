"""Data Exchange files, in which synchrotrons store tomographic scans (De Carlo et al. 2014)."""

from pathlib import Path
from typing import Any

from .._files import reading
from .arrays import ending, keys

PROJECTIONS, FLATS, DARKS = (f"exchange/{name}" for name in ("data", "data_white", "data_dark"))
ANGLES = "exchange/theta"


def holds_a_scan(path: Path | None) -> bool:
    return path is not None and ending(path) in (".h5", ".hdf5") and PROJECTIONS in keys(path)


def attribute(path: Path, key: str, name: str) -> str:
    """Such as "units" or "axes"; empty if it is not there."""
    import h5py

    with reading(path), h5py.File(path, "r") as file:
        value: Any = file[key].attrs.get(name, "")
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).lower()
