"""Finite differences."""

import math

import torch
from torch import Tensor

from ..._tensors import last_axes
from ..base import LinearOperator
from ..spectrum import Spectrum, fourier_spectrum


def laplacian_symbol(x: Tensor, ndim: int) -> Tensor:
    """The eigenvalues of minus the periodic Laplacian on the last axes of `x`, DC first."""
    symbol = x.real.new_zeros(())
    for axis in last_axes(ndim):
        frequency = torch.arange(x.shape[axis], dtype=symbol.dtype, device=x.device)
        symbol = symbol.unsqueeze(-1) + 4 * torch.sin(math.pi / x.shape[axis] * frequency) ** 2
    return symbol


class Gradient(LinearOperator):
    """Forward differences along each axis: (D x)[a, i] = x[i + e_a] - x[i].

    Args:
        ndim: how many trailing axes are differenced.
        periodic: whether the last sample is compared with the first; otherwise that entry is zero.

    Shapes: `(..., *shape)` to `(..., ndim, *shape)`, for any `shape`.

    Examples:
        >>> cs.Gradient(1, periodic=False)(torch.tensor([1.0, 3.0, 6.0]))
        tensor([[2., 3., 0.]])
    """

    def __init__(self, ndim: int = 2, periodic: bool = True) -> None:
        super().__init__(ndim=ndim, odim=ndim + 1)
        self.periodic, self.bands = periodic, ndim

    def forward(self, x: Tensor) -> Tensor:
        differences = [
            x.diff(dim=axis, append=x.narrow(axis, 0 if self.periodic else -1, 1))
            for axis in last_axes(self.ndim)
        ]
        return torch.stack(differences, -self.odim)

    def adjoint(self, y: Tensor) -> Tensor:
        parts = []
        for axis, part in zip(last_axes(self.ndim), y.unbind(-self.odim)):
            inner, border = part.split([part.shape[axis] - 1, 1], axis)
            border = border if self.periodic else torch.zeros_like(border)
            parts.append(torch.cat([border, inner, border], axis).diff(dim=axis))
        return -sum(parts[1:], parts[0])

    def spectrum(self, x: Tensor) -> Spectrum | None:
        return self.envelope(x) if self.periodic else None

    def envelope(self, x: Tensor) -> Spectrum:
        # Leaving out the differences across the border only removes rows.
        return self.cached(
            (x.shape[-self.ndim :], x.dtype, x.device),
            lambda: fourier_spectrum(laplacian_symbol(x, self.ndim), x, self.ndim),
        )


class Laplacian(LinearOperator):
    """The periodic Laplacian: (L x)[i] = sum_a x[i + e_a] - 2 x[i] + x[i - e_a].

    Args:
        ndim: how many trailing axes are differenced.

    Shapes: `(..., *shape)` to `(..., *shape)`, for any `shape`.

    Examples:
        >>> cs.Laplacian(1)(torch.tensor([0.0, 1.0, 0.0, 0.0]))
        tensor([ 1., -2.,  1.,  0.])
    """

    def __init__(self, ndim: int = 2) -> None:
        super().__init__(ndim=ndim)

    def forward(self, x: Tensor) -> Tensor:
        neighbours = (x.roll(1, axis) + x.roll(-1, axis) for axis in last_axes(self.ndim))
        return sum(neighbours, -2 * self.ndim * x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)

    def spectrum(self, x: Tensor) -> Spectrum:
        return fourier_spectrum(laplacian_symbol(x, self.ndim) ** 2, x, self.ndim)
