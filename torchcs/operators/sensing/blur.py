"""Sensing through a point-spread function."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import last_axes, like, real_type, squared
from ..base import LinearOperator
from ..spectrum import Spectrum, fourier_spectrum


class Blur(LinearOperator):
    """Periodic convolution: y[i] = sum_j kernel[j] x[i - j + size // 2].

    Args:
        shape: the shape of one signal, with any number of axes.
        kernel: `(..., *size)`, centred at `size // 2`. Leading axes give each batch item its own.

    Shapes: `(..., *shape)` to `(..., *shape)`.

    Examples:
        >>> A = cs.Blur((4,), torch.tensor([1.0, 2.0, 3.0]))
        >>> A(torch.tensor([0.0, 1.0, 0.0, 0.0])).round().abs()
        tensor([1., 2., 3., 0.])
    """

    def __init__(self, shape: Sequence[int], kernel: Any) -> None:
        super().__init__(shape, shape)
        self.kernel = checks.coefficients("kernel", kernel, self.ndim)
        self.per_item = {"kernel": self.ndim}

    def _response(self, x: Tensor) -> Tensor:
        def compute() -> Tensor:
            wrapped = like(self.kernel, x)
            for axis, n in zip(last_axes(self.ndim), self.ishape):
                size, shape = wrapped.shape[axis], list(wrapped.shape)
                shape[axis] = n
                places = (torch.arange(size, device=x.device) - size // 2) % n
                wrapped = wrapped.new_zeros(shape).index_add(axis, places, wrapped)
            return torch.fft.fftn(wrapped, dim=last_axes(self.ndim))

        return self.cached(real_type(x.dtype), compute)

    def _filter(self, x: Tensor, response: Tensor) -> Tensor:
        axes = last_axes(self.ndim)
        if x.is_complex() or self.kernel.is_complex():
            return torch.fft.ifftn(response * torch.fft.fftn(x, dim=axes), dim=axes)
        half = response[..., : self.ishape[-1] // 2 + 1]
        return torch.fft.irfftn(half * torch.fft.rfftn(x, dim=axes), self.ishape, axes)

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(x, self._response(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, self._response(y).conj())

    def spectrum(self, x: Tensor) -> Spectrum:
        return fourier_spectrum(squared(self._response(x)), x, self.ndim)
