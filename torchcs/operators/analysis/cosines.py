"""The cosine transform of every small block."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import last_axes, on_cpu
from ...kernels import cores
from ..base import LinearOperator
from ..sensing.cosine import dct
from ..spectrum import Spectrum

_MOST_BANDS = 128  # for the kernel, which spells every one of them out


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

    def _bases(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The transform of a block; that of all its axes but the last; and that of the last."""

        def compute() -> tuple[Tensor, Tensor, Tensor]:
            eyes = (torch.eye(n, dtype=x.dtype, device=x.device) for n in (1, *self.block))
            *others, last = ((dct(eye).T / len(eye) ** 0.5).contiguous() for eye in eyes)
            across = functools.reduce(torch.kron, others)
            return torch.kron(across, last), across, last

        return self.cached((x.dtype, x.device), compute)

    def _wrapped(self, x: Tensor) -> Tensor:
        """With as much of its own start after each axis as the last block needs."""
        for axis, side in zip(last_axes(self.ndim), self.block):
            whole, rest = divmod(x.shape[axis] + side - 1, x.shape[axis])
            x = torch.cat([*[x] * whole, x.narrow(axis, 0, rest)], axis)
        return x

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(*self.forward(torch.stack([x.real, x.imag])))
        shape, x = x.shape[-self.ndim :], self._wrapped(x)
        for n in shape:  # each axis becomes the places in a block, and the pixels go last
            x = x.unfold(-self.ndim, n, 1)
        blocks = x.reshape(*x.shape[: -2 * self.ndim], -1, shape.numel())
        return (self._bases(x)[0] @ blocks).unflatten(-1, shape)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(*self.adjoint(torch.stack([y.real, y.imag])))
        shape = y.shape[-self.ndim :]
        x = (self._bases(y)[0].T @ y.flatten(-self.ndim)).view(
            *y.shape[: -self.odim], *self.block, *shape
        )
        for done, axis in enumerate(last_axes(self.ndim)):
            parts = x.unbind(done - 2 * self.ndim)
            x = sum((part.roll(shift, axis) for shift, part in enumerate(parts) if shift), parts[0])
        return x

    def _clipped(self, x: Tensor, weights: Tensor, levels: Tensor) -> Tensor | None:
        shape = x.shape[-self.ndim :]
        small = shape[-1] < max(8, self.block[-1]) or math.prod(self.block) > _MOST_BANDS
        changed = type(self) is not LocalCosine  # a subclass may have another transform
        if small or changed or x.is_complex() or not on_cpu(x, weights, levels):
            return None
        from ...kernels.cosines import clip

        images = x.detach().reshape(-1, *shape).contiguous().numpy()
        each = levels.detach().numpy().repeat(len(images) // len(levels))
        exact = self._bases(x.new_zeros((), dtype=torch.float64))[1:]
        bases = self.cached("constants", lambda: [tuple(map(tuple, b.tolist())) for b in exact])
        bounds = weights.detach().contiguous().numpy()
        result = clip(images, bounds, each, self.block, bases[0], bases[1], cores.wanted())
        return torch.from_numpy(result).view(x.shape)

    def spectrum(self, x: Tensor) -> Spectrum:
        return Spectrum(1.0)
