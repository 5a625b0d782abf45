"""What a file says about where its pixels lie, kept from the input for the output."""

from typing import Any, NamedTuple

from torch import Tensor


class Header(NamedTuple):
    """A format's own description of an image, in plain values. Other formats ignore it."""

    format: str  # "bart", "nifti" or "fits"; or "sky", a FITS header that we made
    content: Any = None


SLICES = Header("slices")  # says only that a first axis of 3 is not colour
STACK = Header("stack")  # and that the last two axes are the image


def slices_on(rows: int, columns: int) -> Header:
    """For a stack whose images are on these axes, counted from its end."""
    return SLICES if (rows, columns) == (-2, -1) else Header("slices", [rows, columns])


def content_for(format: str, header: Header | None) -> Any:
    """The header's content, if it is of this format."""
    return header.content if header and header.format == format else None


def images_last(x: Tensor, header: Header | None, ndim: int, back: bool = False) -> Tensor:
    """NIfTI has an image's axes first, and slices and time after them. We have them last."""
    if header is None or header.format != "nifti" or x.ndim <= ndim:
        return x
    first, last = tuple(range(ndim)), tuple(range(-ndim, 0))
    return x.movedim(last, first) if back else x.movedim(first, last)
