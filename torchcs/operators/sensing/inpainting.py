"""Sensing by missing pixels."""

from typing import Any

from torch import Tensor

from ... import _checks as checks
from ..._tensors import like, squared
from ..base import LinearOperator
from ..spectrum import Spectrum


class Inpainting(LinearOperator):
    """Missing pixels: y = mask * x.

    Args:
        mask: `(..., *shape)`, true or nonzero where a pixel is seen. Leading axes give each batch
            item its own.
        ndim: how many trailing axes make one signal.

    Shapes: `(..., *shape)` to `(..., *shape)`.

    Examples:
        >>> cs.Inpainting(torch.tensor([[True, False]]))(torch.ones(1, 2))
        tensor([[1., 0.]])
    """

    def __init__(self, mask: Any, ndim: int = 2) -> None:
        mask = checks.coefficients("mask", mask, checks.integer("ndim", ndim))
        super().__init__(mask.shape[-ndim:], mask.shape[-ndim:])
        self.mask = mask
        self.per_item = {"mask": ndim}

    def forward(self, x: Tensor) -> Tensor:
        return like(self.mask, x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return like(self.mask, y).conj() * y

    def spectrum(self, x: Tensor) -> Spectrum:
        return Spectrum(squared(like(self.mask, x)), name="pixels")

    def sampled(self) -> Tensor:
        return self.mask != 0

    def keep(self, kept: Tensor) -> LinearOperator:
        return self.replace(mask=self.mask * kept)
