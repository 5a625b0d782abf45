"""Simulated measurements."""

import math
from typing import Any

import torch
from torch import Tensor

from . import _checks as checks
from ._tensors import each, generator, last_axes, like, root, squared
from .operators.base import LinearOperator


def simulate(
    A: LinearOperator, x: Any, isnr: Any = None, sigma: Any = None, seed: int | None = None
) -> tuple[Tensor, Tensor]:
    """Measure `x` and add white Gaussian noise where something is measured: y = A x + n.

    Args:
        A: the sensing operator.
        x: the images, `(..., *A.ishape)`.
        isnr: the input SNR in dB, 20 log10(||A x|| / ||n||) in expectation; one or one per item.
        sigma: instead, the noise's standard deviation, E|n|^2 = sigma^2. With neither, no noise.
        seed: fixes the noise.

    Returns:
        `y` of shape `(..., *A.oshape)`, and `sigma` of shape `(...)`.

    Examples:
        >>> A = cs.SpreadSpectrum((32, 32), ratio=0.25, seed=0)
        >>> y, sigma = cs.simulate(A, torch.rand(3, 32, 32), isnr=30, seed=0)
        >>> y.shape, sigma.shape
        (torch.Size([3, 256]), torch.Size([3]))
    """
    checks.instance("A", A, LinearOperator, "cs.Fourier(mask)")
    if isnr is not None and sigma is not None:
        raise ValueError("give isnr or sigma, not both")
    y = A(checks.finite("x", checks.signal("x", x)))
    axes, batch = last_axes(A.odim), y.shape[: -A.odim]
    if isnr is None and sigma is None:
        return y, y.real.new_zeros(batch)
    sampled = A.sampled()
    if isnr is None:
        sigma = checks.per_item("sigma", checks.nonnegative("sigma", sigma), batch)
    else:
        level = like(checks.tensor("isnr", isnr), y).to(y.device)
        level = checks.per_item("isnr", checks.finite("isnr", level.clamp(max=1e3)), batch)
        count = (
            math.prod(y.shape[-A.odim :]) if sampled is None else sampled.expand(y.shape).sum(axes)
        )
        sigma = root(squared(y).sum(axes) / count) * 10 ** (-level / 20)
    sigma = like(sigma, y).to(y.device)
    if seed is None:
        noise = torch.randn_like(y)
    else:  # drawn on the CPU, so that a seed means the same on every device
        noise = torch.randn(y.shape, dtype=y.dtype, generator=generator(seed, "noise")).to(y.device)
    return y + each(sigma, y) * (noise if sampled is None else noise * sampled), sigma
