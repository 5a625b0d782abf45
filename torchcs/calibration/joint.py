"""A calibration region for scans that have none."""

import functools

import torch
from torch import Tensor

from .._tensors import each, norm
from ..engine.linear import conjugate_gradient
from ..operators.sensing.fourier import fft
from .centre import radii, resized

_NEWTON_STEPS = 12


def completed_centre(kspace: Tensor, side: int) -> Tensor:
    """The centre of zero-filled `(items, coils, *shape)`, as an image and its maps predict it.

    Both are estimated at once, by regularised Gauss-Newton steps (Uecker et al. 2008).
    """
    ndim = kspace.ndim - 2
    shape = tuple(min(n, 40 if ndim < 3 else 24) for n in kspace.shape[2:])
    data = resized(kspace, shape)
    mask, scale = (data != 0).any(1, keepdim=True), each(100 / norm(data), data)
    smooth = (1 + 0.0086 * radii(shape, data.device, in_steps=True)) ** -16
    there = functools.partial(fft, ndim=ndim)
    back = functools.partial(fft, ndim=ndim, inverse=True)

    def stepped(unknown: Tensor, damping: float) -> Tensor:
        """`unknown` is the image, then each map's spectrum over `smooth`."""
        image, maps = unknown[:, :1], back(smooth * unknown[:, 1:])

        def adjoint(residual: Tensor) -> Tensor:
            z = back(mask * residual)
            parts = (maps.conj() * z).sum(1, keepdim=True), smooth * there(image.conj() * z)
            return torch.cat(parts, 1)

        def system(d: Tensor) -> Tensor:
            return adjoint(there(d[:, :1] * maps + image * back(smooth * d[:, 1:]))) + damping * d

        gradient = adjoint(scale * data - there(image * maps)) - damping * unknown
        return unknown + conjugate_gradient(system, gradient, 20, reduction=0.1)

    unknown = torch.cat([torch.ones_like(data[:, :1]), torch.zeros_like(data)], 1)
    for step in range(_NEWTON_STEPS):
        unknown = stepped(unknown, 0.5**step)
    predicted = there(unknown[:, :1] * back(smooth * unknown[:, 1:])) / scale
    return resized(predicted, tuple(min(n, side) for n in shape))
