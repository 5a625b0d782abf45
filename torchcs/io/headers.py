"""What a file says about where its pixels lie, kept from the input for the output."""

from typing import Any, NamedTuple


class Header(NamedTuple):
    """A format's own description of an image. Other formats ignore it."""

    format: str  # "bart", "nifti" or "fits"
    content: Any


def content_for(format: str, header: Header | None) -> Any:
    """The header's content, if it is of this format."""
    return header.content if header and header.format == format else None
