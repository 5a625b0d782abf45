"""Sensing by Fourier samples off the grid."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import divide, has_values, last_axes, like, squared, tracked, transformed
from ..base import LinearOperator
from .gridding import transform


class NUFFT(LinearOperator):
    """Non-Cartesian k-space: y[m] = sum_n x[n] exp(-2 pi i k[m] . (n - shape // 2)) / sqrt(N).

    On the grid this is the centred orthonormal FFT. The CPU uses FINUFFT if it is installed (the
    `nufft` extra), and anything else tensor code. The relative error is about 1e-5 in single
    precision. `A.gram` is a Toeplitz product of two FFTs, with no interpolation.

    Args:
        shape: the shape of one image, with 1 to 3 axes.
        trajectory: `(*points, ndim)` in cycles a pixel, from -0.5 to 0.5, in the order of the
            image's axes. For 2-D it may be complex `(*points,)`, its real part along axis 0.
        maps: coil sensitivities `(..., coils, *shape)`, as for `SENSE`.

    Shapes: `(..., *shape)` to complex `(..., [coils,] *points)`.

    Examples:
        >>> A = cs.NUFFT((32, 32), cs.masks.radial_trajectory(64, spokes=10))
        >>> A(torch.rand(32, 32)).shape
        torch.Size([10, 64])
    """

    maps: Any

    def __init__(self, shape: Sequence[int], trajectory: Any, maps: Any = None) -> None:
        shape, k = checks.shape("shape", shape), checks.signal("trajectory", trajectory)
        k = checks.finite("trajectory", torch.stack([k.real, k.imag], -1) if k.is_complex() else k)
        if k.ndim < 2 or k.shape[-1] != len(shape) or len(shape) > 3 or k.numel() == 0:
            raise ValueError(
                f"trajectory must be (*points, {len(shape)}), for 1 to 3 axes; got {tuple(k.shape)}"
            )
        if has_values(k) and (reach := float(k.detach().abs().max())) > 0.75:
            raise ValueError(
                f"trajectory must be in cycles a pixel, from -0.5 to 0.5, but reaches {reach:.3g}; "
                "divide radians by 2 pi, and grid steps by the image's size"
            )
        if maps is not None:
            maps = checks.coefficients("maps", maps, len(shape) + 1)
            if tuple(maps.shape[-len(shape) :]) != shape:
                raise ValueError(f"maps must be (..., coils, *{shape}), got {tuple(maps.shape)}")
        coils = () if maps is None else (maps.shape[-len(shape) - 1],)
        super().__init__(shape, (*coils, *k.shape[:-1]))
        self.trajectory, self.maps = k, maps
        self.per_item = {} if maps is None else {"maps": len(shape) + 1}

    def _sample(self, x: Tensor) -> Tensor:
        y = transform(x, self.trajectory.flatten(0, -2), self.ishape, adjoint=False)
        return y.unflatten(-1, self.trajectory.shape[:-1]) / math.sqrt(math.prod(self.ishape))

    def _grid(self, y: Tensor, shape: tuple[int, ...]) -> Tensor:
        x = transform(
            y.flatten(1 - self.trajectory.ndim), self.trajectory.flatten(0, -2), shape, adjoint=True
        )
        return x / math.sqrt(math.prod(self.ishape))

    def _to_coils(self, x: Tensor) -> Tensor:
        return x if self.maps is None else like(self.maps, x) * x.unsqueeze(-self.ndim - 1)

    def _from_coils(self, x: Tensor) -> Tensor:
        return x if self.maps is None else (like(self.maps, x).conj() * x).sum(-self.ndim - 1)

    def forward(self, x: Tensor) -> Tensor:
        return self._sample(self._to_coils(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self._from_coils(self._grid(y, self.ishape))

    def normal(self, x: Tensor) -> Tensor:
        if tracked(self.trajectory) or transformed():
            return super().normal(x)
        axes, doubled = last_axes(self.ndim), tuple(2 * n for n in self.ishape)

        def response() -> Tensor:
            spread = self._grid(x.real.new_ones(self.trajectory.shape[:-1]), doubled)
            return torch.fft.fftn(torch.fft.ifftshift(spread)).real / math.sqrt(
                math.prod(self.ishape)
            )

        frequencies = torch.fft.fftn(self._to_coils(x), doubled, axes) * self.cached(
            x.dtype.to_real(), response
        )
        return self._from_coils(
            torch.fft.ifftn(frequencies, dim=axes)[(..., *map(slice, self.ishape))]
        )

    def density(self) -> Tensor:
        """Density compensation `(*points,)`: the area of k-space that each sample stands for.

        It is 1 on a full grid, and at most about that where samples are far apart. The method is
        that of Pipe and Menon (1999), with the Fejer kernel of the field of view.
        """

        def compute() -> Tensor:
            k, doubled = self.trajectory.detach().flatten(0, -2), tuple(2 * n for n in self.ishape)
            window = k.new_ones(())
            for n in self.ishape:
                triangle = 1 - (torch.arange(2 * n, device=k.device) - n).abs() / n
                window = window.unsqueeze(-1) * triangle / n
            weights = torch.ones_like(k[:, 0])
            for _ in range(10):
                spread = window * transform(weights, k, doubled, adjoint=True)
                weights = weights / transform(spread, k, doubled, adjoint=False).abs()
            return weights.view(self.trajectory.shape[:-1])

        return self.cached("density", compute)

    def first_guess(self, y: Tensor) -> Tensor:
        """Gridding: the adjoint of the density-compensated samples, with the coils combined."""
        x = self.H(like(self.density(), y) * y)
        if self.maps is None:
            return x
        power = squared(like(self.maps, y)).sum(-self.ndim - 1)
        return divide(x, power.maximum(1e-2 * power.amax(last_axes(self.ndim), keepdim=True)))
