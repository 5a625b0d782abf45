"""Test images that need no download."""

import math
from collections.abc import Sequence
from pathlib import Path

import torch
from torch import Tensor

from . import _checks as checks

__all__ = ["coil_maps", "mri_slice", "photograph", "shepp_logan"]

# The modified Shepp-Logan head (Toft 1996): intensity, half axes, centre, and angle in degrees.
_ELLIPSES = (
    (1.0, 0.69, 0.92, 0.0, 0.0, 0),
    (-0.8, 0.6624, 0.874, 0.0, -0.0184, 0),
    (-0.2, 0.11, 0.31, 0.22, 0.0, -18),
    (-0.2, 0.16, 0.41, -0.22, 0.0, 18),
    (0.1, 0.21, 0.25, 0.0, 0.35, 0),
    (0.1, 0.046, 0.046, 0.0, 0.1, 0),
    (0.1, 0.046, 0.046, 0.0, -0.1, 0),
    (0.1, 0.046, 0.023, -0.08, -0.605, 0),
    (0.1, 0.023, 0.023, 0.0, -0.606, 0),
    (0.1, 0.023, 0.046, 0.06, -0.605, 0),
)


def shepp_logan(n: int = 256, dtype: torch.dtype = torch.float32) -> Tensor:
    """The modified Shepp-Logan phantom on `linspace(-1, 1, n)`: `(n, n)`, from 0 to 1.

    Examples:
        >>> cs.phantoms.shepp_logan(64).unique()
        tensor([0.0000, 0.1000, 0.2000, 0.3000, 0.4000, 1.0000])
    """
    axis = torch.linspace(-1, 1, checks.integer("n", n), dtype=torch.float64)
    x, y = axis, -axis[:, None]
    tenths = torch.zeros(n, n, dtype=torch.long)  # whole numbers keep equal regions exactly equal
    for intensity, a, b, x0, y0, degrees in _ELLIPSES:
        cos, sin = math.cos(math.radians(degrees)), math.sin(math.radians(degrees))
        along, across = (x - x0) * cos + (y - y0) * sin, (y - y0) * cos - (x - x0) * sin
        tenths += round(10 * intensity) * ((along / a) ** 2 + (across / b) ** 2 <= 1)
    return tenths.to(dtype) / 10


def coil_maps(shape: Sequence[int], coils: int = 8) -> Tensor:
    """Smooth sensitivities of coils in a ring: `(coils, *shape)`, of unit norm over the coils.

    Examples:
        >>> cs.phantoms.coil_maps((16, 16), 4).abs().square().sum(0).mean().round()
        tensor(1.)
    """
    shape = checks.shape("shape", shape)
    axes = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    angles = 2 * math.pi * torch.arange(checks.integer("coils", coils)) / coils
    # The field of a wire along the other axes falls with the distance, and turns around the wire.
    wires = torch.polar(torch.full_like(angles, 1.7), angles).reshape(-1, *[1] * len(shape))
    maps = 1 / (torch.complex(axes[-1], axes[-2] if len(shape) > 1 else 0 * axes[-1]) - wires)
    return maps / maps.norm(dim=0)


def mri_slice() -> Tensor:
    """The real MRI slice of a head that Matplotlib ships: `(256, 256)`, from 0 to 1.

    Examples:
        >>> cs.phantoms.mri_slice().shape
        torch.Size([256, 256])
    """
    import gzip

    import matplotlib
    import numpy as np

    path = Path(matplotlib.get_data_path(), "sample_data", "s1045.ima.gz")
    pixels = np.frombuffer(gzip.decompress(path.read_bytes()), ">u2").reshape(256, 256)
    return torch.from_numpy(pixels / pixels.max()).float()


def photograph(name: str = "camera", n: int | None = 256, colour: bool = False) -> Tensor:
    """A photograph that scikit-image ships, from 0 to 1: `(n, n)`, or `(3, n, n)` in colour.

    Args:
        name: one of `PHOTOGRAPHS`.
        n: the central square is resized to this side. With `None` the image is left whole.
        colour: keeps the channels.

    Examples:
        >>> cs.phantoms.photograph("astronaut", 64, colour=True).shape
        torch.Size([3, 64, 64])
    """
    import numpy as np
    import skimage.data
    from PIL import Image, ImageOps

    pixels = getattr(skimage.data, checks.choice("name", name, PHOTOGRAPHS))()
    picture = Image.fromarray(pixels).convert("RGB" if colour else "L")
    if n is not None:
        picture = ImageOps.fit(picture, (checks.integer("n", n),) * 2, Image.Resampling.LANCZOS)
    x = torch.from_numpy(np.array(picture)) / 255
    return x.movedim(-1, 0).contiguous() if colour else x


PHOTOGRAPHS = (
    "camera",
    "astronaut",
    "brick",
    "cell",
    "chelsea",
    "coffee",
    "coins",
    "grass",
    "gravel",
    "immunohistochemistry",
    "moon",
    "rocket",
    "text",
)
