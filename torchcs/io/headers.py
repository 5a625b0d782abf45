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


def is_sky(header: Header | None) -> bool:
    return header is not None and header.format == "sky"


def images_last(x: Tensor, header: Header | None, ndim: int, back: bool = False) -> Tensor:
    """We have an image's axes last. NIfTI has them first, and a stack of slices may say where."""
    nifti = header is not None and header.format == "nifti" and x.ndim > ndim
    if not (own := tuple(range(ndim)) if nifti else content_for("slices", header)):
        return x
    last = tuple(range(-len(own), 0))
    return x.movedim(last, own) if back else x.movedim(own, last)
