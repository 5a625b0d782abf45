"""Sensing by Fourier samples off the grid."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import (
    divide,
    has_values,
    last_axes,
    like,
    real_type,
    squared,
    tracked,
    transformed,
)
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
        points: how many axes of the trajectory are `*points`; by default all. Those before them
            give each batch item its own.

    Shapes: `(..., *shape)` to complex `(..., [coils,] *points)`.

    Examples:
        >>> A = cs.NUFFT((32, 32), cs.masks.radial_trajectory(64, spokes=10))
        >>> A(torch.rand(32, 32)).shape
        torch.Size([10, 64])
    """

    maps: Any

    def __init__(
        self, shape: Sequence[int], trajectory: Any, maps: Any = None, points: int | None = None
    ) -> None:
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
        points = k.ndim - 1 if points is None else checks.integer("points", points, 1, k.ndim - 1)
        super().__init__(shape, (*coils, *k.shape[-points - 1 : -1]))
        self.trajectory, self.maps, self.points = k, maps, points
        self.per_item = {"trajectory": points + 1} | ({"maps": len(shape) + 1} if coils else {})

    def _places(self) -> Tensor:
        """`(..., [1,] all points, ndim)`, with an axis for the coils if there are maps."""
        k = self.trajectory.flatten(-self.points - 1, -2)
        return k if self.maps is None or k.ndim == 2 else k.unsqueeze(-3)

    def _sample(self, x: Tensor) -> Tensor:
        y = transform(x, self._places(), self.ishape, adjoint=False)
        return y.unflatten(-1, self.oshape[-self.points :]) / math.sqrt(math.prod(self.ishape))

    def _grid(self, y: Tensor, shape: tuple[int, ...]) -> Tensor:
        x = transform(y.flatten(-self.points), self._places(), shape, adjoint=True)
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
            spread = self._grid(x.real.new_ones(self.oshape[-self.points :]), doubled)
            kernel = torch.fft.fftn(torch.fft.ifftshift(spread, axes), dim=axes).real
            return kernel / math.sqrt(math.prod(self.ishape))

        frequencies = torch.fft.fftn(self._to_coils(x), doubled, axes)
        blurred = torch.fft.ifftn(frequencies * self.cached(real_type(x.dtype), response), dim=axes)
        return self._from_coils(blurred[(..., *map(slice, self.ishape))])

    def density(self) -> Tensor:
        """Density compensation `(..., *points)`: the area of k-space that each sample stands for.

        It is 1 on a full grid, and at most about that where samples are far apart. The method is
        that of Pipe and Menon (1999), with the Fejer kernel of the field of view.
        """

        def compute() -> Tensor:
            k = self.trajectory.detach().flatten(-self.points - 1, -2)
            doubled = tuple(2 * n for n in self.ishape)
            window = k.new_ones(())
            for n in self.ishape:
                triangle = 1 - (torch.arange(2 * n, device=k.device) - n).abs() / n
                window = window.unsqueeze(-1) * triangle / n
            weights = torch.ones_like(k[..., 0])
            for _ in range(10):
                spread = window * transform(weights, k, doubled, adjoint=True)
                weights = weights / transform(spread, k, doubled, adjoint=False).abs()
            return weights.reshape(self.trajectory.shape[:-1])

        return self.cached("density", compute)

    def first_guess(self, y: Tensor) -> Tensor:
        """Gridding: the adjoint of the density-compensated samples, with the coils combined."""
        density = like(self.density(), y)
        if self.maps is None:
            return self.H(density * y)
        x = self.H(density.unsqueeze(-self.odim) * y)
        power = squared(like(self.maps, y)).sum(-self.ndim - 1)
        return divide(x, power.maximum(1e-2 * power.amax(last_axes(self.ndim), keepdim=True)))
