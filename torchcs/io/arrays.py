"""Loading and saving arrays, by the file name's ending."""

import re
from collections.abc import Callable, Container
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .. import _checks as checks
from .._files import FileError, PathLike, reading, replacing
from ..engine.result import Result
from . import bart, containers, hdf5, matlab, pictures, scientific, text
from .headers import Header
from .limits import affordable

Lazy = Callable[[], Any]


class Format(NamedTuple):
    """`read` gives one array, or for a container a function for each named array."""

    read: Callable[[Path], Any]
    write: Callable[[Path, np.ndarray, str, Header | None], None]
    container: bool = False
    header: Callable[[Path, str | None], Header | None] = lambda path, key: None


_FORMATS = {
    ending: format
    for endings, format in {
        ".png .jpg .jpeg .bmp": Format(pictures.read, pictures.write),
        ".tif .tiff": Format(pictures.read_tiff, pictures.write_tiff),
        ".npy": Format(containers.read_npy, containers.write_npy),
        ".npz": Format(containers.read_npz, containers.write_npz, True),
        ".mat": Format(matlab.read, matlab.write, True),
        ".h5 .hdf5": Format(hdf5.read, hdf5.write, True),
        ".cfl": Format(bart.read, bart.write),
        ".nii .nii.gz": Format(
            scientific.read_nifti, scientific.write_nifti, False, scientific.nifti_header
        ),
        ".fits .fit": Format(
            scientific.read_fits, scientific.write_fits, True, scientific.fits_header
        ),
        ".txt .csv .tsv": Format(text.read, text.write),
    }.items()
    for ending in endings.split()
}
# What only an instrument reads.
RAW = {".dat": "Siemens raw data", ".mrd": "ISMRMRD raw data"}
RAW |= dict.fromkeys((".uvfits", ".uvf"), "UVFITS visibilities")
_NOT_ARRAYS = {
    ".tcs": "measurements, which load_measurements reads",
    ".safetensors": "a model, which load_model reads",
    ".ckpt": "a checkpoint, which load_model reads",
}


def ending(path: PathLike) -> str:
    """The ending that names the format, in lower case."""
    name = Path(path).name.lower()
    return ".nii.gz" if name.endswith(".nii.gz") else Path(name).suffix


def format_of(path: PathLike) -> Format:
    """The format that the name's ending stands for."""
    if ending(path) in _NOT_ARRAYS:
        raise FileError(f"{path}: is not the name of an array, but of {_NOT_ARRAYS[ending(path)]}")
    if ending(path) not in _FORMATS:
        raise FileError(f"{path}: unknown ending {ending(path)!r}; use one of {' '.join(_FORMATS)}")
    return _FORMATS[ending(path)]


def is_picture(path: PathLike) -> bool:
    """Whether the format is one for viewers, in which whole numbers stand for 0 to 1."""
    return format_of(path).write in (pictures.write, pictures.write_tiff)


def files_in(
    folder: PathLike,
    recursive: bool = False,
    also: tuple[str, ...] = (),
    without: Container[Path] = (),
) -> list[Path]:
    """A folder's visible files of known formats, in natural order: 2 before 10."""
    folder = Path(folder)
    if not folder.is_dir():
        raise FileNotFoundError(f"{folder}: no such folder")
    found = [
        path
        for path in folder.glob("**/*" if recursive else "*")
        if ending(path) in (*_FORMATS, *also)
        and path.is_file()
        and path.resolve() not in without
        and not any(part.startswith(".") for part in path.relative_to(folder).parts)
    ]
    # Beside other files, a text file is a note about them.
    found = [path for path in found if ending(path) != ".txt"] or found
    if not found:
        raise FileError(f"{folder}: holds no images or arrays")
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), str(path)))


def keys(path: PathLike) -> list[str]:
    """The names of the arrays in a file; none if the format holds just one."""
    if Path(path).is_dir() or not format_of(path).container:
        return []
    with reading(path) as file:
        return list(format_of(file).read(file))


def load(path: PathLike, key: str | None = None) -> Tensor:
    """Read an image or an array.

    A picture becomes float32 from 0 to 1, as a viewer shows it: `(H, W)`, or `(3, H, W)` in colour.
    Other formats keep their values and their type. A TIFF stack, or a folder of bands in natural
    order, gains a first axis.

    Args:
        path: PNG, JPEG, BMP, TIFF, `.npy`, `.npz`, MATLAB v5 or v7.3, HDF5, BART `.cfl`, NIfTI,
            FITS, a text matrix, or a folder of one of these.
        key: which array, in a file that holds several; "a/b" for a field of a struct or a group.

    Examples:
        >>> cs.save("phantom.png", cs.phantoms.shepp_logan(32))
        >>> cs.load("phantom.png").shape
        torch.Size([32, 32])
    """
    if Path(path).is_dir():
        return load_bands(files_in(path), key)
    with reading(path) as file:
        format = format_of(file)
        array = format.read(file)
        if format.container:
            array = _pick(array, key)()
        elif key is not None:
            raise ValueError(f"holds one array without a name, so key={key!r} cannot be used")
        return as_tensor(array)


def as_tensor(array: Any) -> Tensor:
    """An array of numbers from a file, as a tensor of a type that torch computes with."""
    array = np.asarray(array)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"holds {array.dtype}, not numbers")
    wider = {"u2": "i4", "u4": "i8", "u8": "i8", "f16": "f8", "c32": "c16"}
    dtype = np.dtype(wider.get(array.dtype.str[1:], array.dtype)).newbyteorder("=")
    return torch.from_numpy(np.require(array, dtype, ["C", "W", "A"]))  # a copy only if it must be


def _pick(arrays: dict[str, Lazy], key: str | None) -> Lazy:
    if key is None and len(set(arrays.values())) == 1:  # one array may have several names
        return next(iter(arrays.values()))
    for name in (key, (key or "").replace(".", "/").lstrip("/")):
        if name in arrays:
            return arrays[name]
    if not arrays:
        raise ValueError("holds no array of numbers")
    problem = "holds several arrays" if key is None else f"has no array {key!r}"
    raise ValueError(f"{problem}; give one of these as the key: {', '.join(arrays)}")


def load_bands(files: list[Path], key: str | None) -> Tensor:
    """The files of a folder, along a new first axis."""
    bands = [load(files[0], key)]
    with reading(files[0].parent):
        affordable((len(files), *bands[0].shape), bands[0].element_size())
    for file in files[1:]:
        bands.append(load(file, key))
        if bands[-1].shape != bands[0].shape:
            raise FileError(
                f"{file}: has shape {tuple(bands[-1].shape)}, but {files[0].name} has "
                f"{tuple(bands[0].shape)}; the bands of a folder must agree"
            )
    return torch.stack(bands)


def save(path: PathLike, tensor: Any, key: str = "x") -> None:
    """Write an image or an array, under a temporary name until it is whole.

    Pictures hold the magnitude of a complex image. PNG, JPEG, BMP and a colour TIFF are clipped
    to the range 0 to 1. A grey TIFF and the other formats keep the values.

    Args:
        path: any format that `load` reads, but not a folder.
        tensor: `(H, W)` or `(3, H, W)` for a picture, any stack of those for TIFF. Given the
            `Result` of `reconstruct`, it also keeps the input's NIfTI, FITS or BART geometry.
        key: the array's name, in a format that has names.

    Examples:
        >>> cs.save("ones.npy", torch.ones(2, 3))
    """
    tensor, header = (tensor.x, tensor.header) if isinstance(tensor, Result) else (tensor, None)
    values = checks.tensor("tensor", tensor).detach().cpu().resolve_conj().resolve_neg()
    array = (values.float() if values.dtype == torch.bfloat16 else values).numpy()
    write(path, array, header, key)


def write(path: PathLike, array: np.ndarray, header: Header | None, key: str = "x") -> None:
    format = format_of(path)
    if format.write is bart.write:  # two files, which it puts in place itself
        return bart.write(Path(path), array, key, header)
    try:
        with replacing(path) as temporary:
            format.write(temporary, array, key, header)
    except ValueError as error:
        raise FileError(f"{path}: {error}") from None


def luminance(x: Tensor) -> Tensor:
    """The grey of a `(3, H, W)` picture, by ITU-R BT.601."""
    return 0.299 * x[0] + 0.587 * x[1] + 0.114 * x[2]
