"""Soft thresholding and its complement, for real, complex and grouped coefficients."""

import torch
from torch import Tensor

from .._tensors import Along, divide, magnitude


def clip(z: Tensor, bound: Tensor | float, axis: Along = None) -> Tensor:
    """Limit the magnitude of each entry, or of each vector along `axis`, to `bound`."""
    if axis is None and not z.is_complex():
        return z.clamp(-bound, bound)  # type: ignore[arg-type]
    size = magnitude(z, axis)
    return z * torch.where(size > bound, divide(bound, size), 1)


def soft_threshold(z: Tensor, threshold: Tensor | float, axis: Along = None) -> Tensor:
    """Shorten each entry, or each vector along `axis`, by `threshold`."""
    return z - clip(z, threshold, axis)
