"""The cosine transform of every small block."""

import functools
from collections.abc import Sequence

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import last_axes
from ..base import LinearOperator
from ..sensing.cosine import dct
from ..spectrum import Spectrum


class LocalCosine(LinearOperator):
    """The DCT of the block at every pixel, with periodic borders: a shift-invariant Parseval frame.

    Args:
        block: the block's side along each of 1 to 3 trailing axes.

    Shapes: `(..., *shape)` to `(..., prod(block), *shape)`, for any `shape`; the means come first.

    Examples:
        >>> cs.LocalCosine((4, 4))(torch.rand(5, 7)).shape
        torch.Size([16, 5, 7])
    """

    def __init__(self, block: Sequence[int] = (4, 4)) -> None:
        block = tuple(checks.integer("block", n, 1, 16) for n in checks.shape("block", block))
        super().__init__(ndim=checks.integer("block's axes", len(block), 1, 3), odim=len(block) + 1)
        self.block, self.bands = block, torch.Size(block).numel()

    def _atoms(self, x: Tensor) -> Tensor:
        """`(bands, pixels of a block)`."""

        def compute() -> Tensor:
            axes = [dct(torch.eye(n, dtype=x.dtype, device=x.device)).T for n in self.block]
            return functools.reduce(torch.kron, [a.contiguous() for a in axes]) / self.bands**0.5

        return self.cached((x.dtype, x.device), compute)

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(*self.forward(torch.stack([x.real, x.imag])))
        shape, axes = x.shape[-self.ndim :], last_axes(self.ndim)
        for axis, side, n in zip(axes, self.block, shape):
            whole, rest = divmod(n + side - 1, n)
            x = torch.cat([*[x] * whole, x.narrow(axis, 0, rest)], axis)
        for n in shape:  # each axis becomes the places in a block, and the pixels go last
            x = x.unfold(-self.ndim, n, 1)
        blocks = x.reshape(*x.shape[: -2 * self.ndim], self.bands, -1)
        return (self._atoms(x) @ blocks).unflatten(-1, shape)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(*self.adjoint(torch.stack([y.real, y.imag])))
        shape = y.shape[-self.ndim :]
        x = (self._atoms(y).T @ y.flatten(-self.ndim)).view(
            *y.shape[: -self.odim], *self.block, *shape
        )
        for done, axis in enumerate(last_axes(self.ndim)):
            parts = x.unbind(done - 2 * self.ndim)
            x = sum((part.roll(shift, axis) for shift, part in enumerate(parts) if shift), parts[0])
        return x

    def spectrum(self, x: Tensor) -> Spectrum:
        return Spectrum(1.0)
