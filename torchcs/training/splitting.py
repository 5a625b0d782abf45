"""A loss that needs no ground truth (Yaman et al. 2020)."""

from typing import Any

import torch
from torch import Tensor

from .._tensors import divide
from ..engine.solver import Solver
from ..operators.base import LinearOperator

_HIDDEN = 0.25


def split_loss(network: Solver, y: Tensor, A: LinearOperator, sigma: Any) -> tuple[Tensor, Tensor]:
    """Reconstruct from part of `y`; return the relative l1 error on the rest, and the images."""
    kept = torch.rand(y.shape[-A.odim :], device=y.device) > _HIDDEN
    # Nothing else predicts the few strongest measurements, such as DC, so they are never hidden.
    size = y.detach().abs().reshape(-1, *kept.shape).mean(0)
    kept |= size > 20 * size.sum() / (size > 0).sum()
    estimate = network(y * kept, A.keep(kept), sigma)
    hidden = ~kept if (sampled := A.sampled()) is None else ~kept & sampled
    error = ((A(estimate) - y).abs() * hidden).sum()
    return divide(error, (y.abs() * hidden).sum()), estimate
