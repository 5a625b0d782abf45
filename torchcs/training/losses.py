"""Losses against an image, at unit peak; and one that needs no image."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .. import metrics
from .._tensors import divide, squared
from ..engine.solver import Solver
from ..operators.base import LinearOperator
from .examples import thinned

Loss = Callable[[Tensor, Tensor], Tensor]
BY_NAME: dict[str, Loss] = {
    "l1": lambda estimate, x: (estimate - x).abs().mean(),
    "mse": lambda estimate, x: squared(estimate - x).mean(),
    "snr": lambda estimate, x: (squared(estimate - x).flatten(1).mean(1) + 1e-10).log10().mean(),
    "ssim": lambda estimate, x: 1 - metrics.ssim(estimate, x, peak=1).mean(),
}
_HIDDEN = 0.25


def split_loss(network: Solver, y: Tensor, A: LinearOperator, sigma: Any) -> tuple[Tensor, Tensor]:
    """Reconstruct from part of `y`; return the relative l1 error on the rest, and the images.

    This is the loss of Yaman et al. (2020). Coils lose the same samples, or the others would tell.
    """
    sampled = A.sampled()
    shape = (y if sampled is None or sampled.ndim < A.odim else sampled).shape[-A.odim :]
    # Nothing else predicts the few strongest measurements, such as DC, so they are never hidden.
    size = y.detach().abs().sum_to_size(shape)
    kept = (torch.rand(shape, device=y.device) > _HIDDEN) | (
        size > 20 * size.sum() / (size > 0).sum()
    )
    estimate = network(y * kept, thinned(A, kept), sigma)
    hidden = ~kept if sampled is None else ~kept & sampled
    error = ((A(estimate) - y).abs() * hidden).sum()
    return divide(error, (y.abs() * hidden).sum()), estimate
