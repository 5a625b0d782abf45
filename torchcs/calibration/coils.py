"""Multi-coil k-space: what is sampled, and combinations of the coils."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import complex_type, squared


def as_kspace(kspace: Any, ndim: int) -> Tensor:
    data = checks.coefficients(
        "kspace", checks.signal("kspace", kspace), checks.integer("ndim", ndim) + 1
    )
    return data.to(complex_type(data.dtype))


def sampling_mask(kspace: Any, ndim: int = 2) -> Tensor:
    """Where zero-filled `(..., coils, *shape)` has a sample in any coil: `(..., *shape)`.

    Examples:
        >>> cs.calibration.sampling_mask(torch.tensor([[[0.0, 1.0]], [[0.0, 0.0]]]))
        tensor([[False,  True]])
    """
    return (as_kspace(kspace, ndim) != 0).any(-ndim - 1)


def compress_coils(kspace: Any, coils: int, ndim: int = 2) -> Tensor:
    """The strongest `coils` combinations of the coils, by principal components.

    Shapes: `(..., all coils, *samples)` to `(..., coils, *samples)`, with `ndim` axes of samples.
    White noise stays white. Estimate the maps afterwards.

    Examples:
        >>> cs.calibration.compress_coils(torch.randn(8, 16, 16), 3).shape
        torch.Size([3, 16, 16])
    """
    data = as_kspace(kspace, ndim)
    flat = data.flatten(-ndim)
    checks.integer("coils", coils, 1, flat.shape[-2])
    return (principal(flat, coils).mH @ flat).unflatten(-1, data.shape[-ndim:])


def principal(samples: Tensor, count: int) -> Tensor:
    """The strongest combinations of the rows of `(..., coils, n)`, as orthonormal columns."""
    unit = samples / squared(samples).amax((-2, -1), keepdim=True).sqrt()
    return torch.linalg.eigh(unit @ unit.mH).eigenvectors.flip(-1)[..., :count]
