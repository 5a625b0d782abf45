"""PNG, JPEG, BMP and TIFF."""

from pathlib import Path
from typing import Any

import numpy as np

from ..metrics import DARKEST_PICTURE
from .headers import Header, content_for, is_sky
from .limits import affordable

_KINDS = ("PNG", "JPEG", "BMP", "TIFF")  # never PostScript, which Pillow would hand to a program


def _unit(pixels: np.ndarray, white: int | None = None) -> np.ndarray:
    if pixels.dtype.kind in "fc":
        return pixels
    white = white or (1 if pixels.dtype == bool else np.iinfo(pixels.dtype).max)
    return np.divide(pixels, np.float32(white), dtype=np.float32)


def _flattened(pixels: np.ndarray) -> np.ndarray:
    """`(..., H, W, channels)` to grey or channels first, with any alpha laid over white."""
    if pixels.shape[-1] in (2, 4):
        alpha = pixels[..., -1:]
        pixels = pixels[..., :-1] * alpha + (1 - alpha)
    return pixels[..., 0] if pixels.shape[-1] == 1 else np.moveaxis(pixels, -1, -3)


def _frame(picture: Any, page: Any = None) -> np.ndarray:
    from PIL import ImageOps

    picture = ImageOps.exif_transpose(picture)
    if picture.mode == "F" or picture.mode.startswith("I"):
        pixels = np.array(picture)
        return (
            _unit(pixels, 65535) if page is None else _unit(pixels.astype(page.dtype), _white(page))
        )
    grey = picture.mode in ("1", "L", "LA")
    if picture.mode in ("P", "PA"):
        colours = np.array(picture.convert("RGB"))
        grey = bool((colours == colours[..., :1]).all())
    mode = ("L" if grey else "RGB") + "A" * picture.has_transparency_data
    return _flattened(_unit(np.atleast_3d(np.array(picture.convert(mode)))))


def read(path: Path, tiff: Any = None) -> np.ndarray:
    """A picture through Pillow; the pages of a TIFF are stacked."""
    from PIL import Image, ImageOps, ImageSequence

    # Given a name, Pillow maps a plain TIFF into memory, and scrambles it if it is rotated.
    with path.open("rb") as stream, Image.open(stream, formats=_KINDS) as picture:
        pages = getattr(picture, "n_frames", 1) if picture.format == "TIFF" else 1
        affordable((pages, len(picture.getbands()), *picture.size[::-1]), 4)
        if pages > 1:
            return np.stack([_frame(page, tiff) for page in ImageSequence.Iterator(picture)])
        if picture.format != "PNG" or picture.tile[0][3] not in ("RGB;16B", "RGBA;16B"):
            return _frame(picture, tiff)
        high = np.array(ImageOps.exif_transpose(picture), np.uint16)
    # Pillow keeps the high byte of 16-bit colour. Told the other byte order, it keeps the low one.
    with Image.open(path, formats=_KINDS) as picture:
        picture.tile = [(*tile[:3], f"{picture.mode};16L") for tile in picture.tile]  # type: ignore[misc]
        return _flattened(_unit(high * 256 + np.array(ImageOps.exif_transpose(picture))))


def read_tiff(path: Path) -> np.ndarray:
    """Scientific TIFFs through tifffile; palettes, rotations and rare codecs through Pillow."""
    import tifffile

    with tifffile.TiffFile(path) as file:
        page: Any = file.pages[0]
        upright = page.tags.valueof("Orientation", 1) == 1
        plain = upright and page.photometric in (1, 2) and page.compression in (1, 8, 32946)
        if not plain:
            return read(path, page)
        parts = [series for series in file.series if not series.keyframe.is_reduced] or file.series
        affordable((sum(series.size for series in parts),), max(parts[0].dtype.itemsize, 4) + 2)
        if len({series.shape for series in parts}) > 1:
            raise ValueError("its pages differ in size, so they do not form a stack")
        pixels = _unit(np.stack([series.asarray() for series in parts]), _white(page))
        axis = parts[0].axes.find("S")
        if axis >= 0:
            pixels = np.moveaxis(pixels, axis + 1, -1)
            alpha = len(page.extrasamples) == 1 and page.extrasamples[0] == 2
            pixels = _flattened(pixels) if alpha else np.moveaxis(pixels, -1, -3)
        return pixels[0] if len(parts) == 1 else pixels


def _quantised(array: np.ndarray, dtype: type) -> np.ndarray:
    if np.isnan(array).any():
        raise ValueError("a picture cannot hold NaN; save as .npy")
    if array.dtype.kind == "u" and array.dtype.itemsize <= 2:
        array = _unit(array)
    values = np.abs(array) if array.dtype.kind == "c" else array.astype(np.float64)
    return np.round(values.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)


def write(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    from PIL import Image

    array = _upright(array, header)
    while array.ndim > 2 and len(array) == 1:
        array = array[0]
    if array.ndim < 2 or (array.ndim > 2 and not _in_colour(array, header)):
        raise ValueError(
            f"a picture is one grey or colour image, got {array.shape}; save as .tif or .npy"
        )
    deep = array.ndim == 2 and path.suffix.lower() == ".png"
    pixels = _quantised(array, np.uint16 if deep else np.uint8)
    Image.fromarray(pixels if array.ndim == 2 else np.moveaxis(pixels, 0, -1)).save(
        path, quality=95
    )


def write_tiff(path: Path, array: np.ndarray, key: str, header: Header | None) -> None:
    import tifffile

    if array.ndim < 2:
        raise ValueError(f"a picture needs at least 2 axes, got shape {array.shape}; save as .npy")
    array = _upright(np.abs(array) if array.dtype.kind == "c" else array, header)
    array = _unit(array) if array.dtype.kind == "u" and array.dtype.itemsize <= 2 else array
    picture = bool(array.min() > -0.5 and array.max() < 1.5)  # if one that overshoots
    if (
        _in_colour(array, header)
        and picture
        and (array.max() >= DARKEST_PICTURE or not array.any())
    ):
        tifffile.imwrite(path, np.moveaxis(_quantised(array, np.uint16), 0, -1), photometric="rgb")
        return
    pixels = _quantised(np.nan_to_num(array), np.uint16)
    greys = picture and ((pixels > 0) & (pixels < 65535)).any()
    if not np.array_equal(_unit(pixels), array.clip(0, 1) if greys else array):
        # These were never 16-bit values, and would lose something.
        pixels = array.astype(np.promote_types(array.dtype, np.float32))
    tifffile.imwrite(path, pixels, photometric="minisblack")


def _in_colour(array: np.ndarray, header: Header | None) -> bool:
    return array.shape[:-2] == (3,) and header is None


def _upright(array: np.ndarray, header: Header | None) -> np.ndarray:
    """With its images last. A map of the sky has its first row at the bottom, as FITS has."""
    if plane := content_for("slices", header):
        return np.moveaxis(array, plane, (-2, -1))
    return np.flip(array, -2) if is_sky(header) else array


def white(path: Path) -> float:
    """The stored value that is read as 1."""
    import tifffile
    from PIL import Image

    if path.suffix.lower() not in (".tif", ".tiff"):
        with Image.open(path, formats=_KINDS) as picture:
            return 65535 if picture.mode.startswith("I") else 255
    with tifffile.TiffFile(path) as file:
        return _white(file.pages[0])


def _white(page: Any) -> int:
    """One rule for a type, whatever the compression: its largest value."""
    return (
        1 if page.dtype.kind in "fc" else 2 ** (page.bitspersample - (page.dtype.kind == "i")) - 1
    )
