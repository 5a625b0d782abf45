"""Sensing by Fourier samples on a grid."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import complex_type, generator, has_values, last_axes, like, squared
from ..base import LinearOperator
from ..spectrum import Spectrum, fourier_spectrum


def fft(x: Tensor, ndim: int, centered: bool = True, inverse: bool = False) -> Tensor:
    """The orthonormal FFT of the last axes; if centred, both origins are at `n // 2`."""
    axes = last_axes(ndim)
    transform = torch.fft.ifftn if inverse else torch.fft.fftn
    if not centered:
        return transform(x, dim=axes, norm="ortho")
    return torch.fft.fftshift(transform(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes)


def centring_ramps(x: Tensor, ndim: int) -> tuple[Tensor, Tensor]:
    """Phases, before and after a plain FFT of signals like `x`, that make it the centred one."""
    before = after = torch.ones((), dtype=complex_type(x.dtype), device=x.device)
    for n in x.shape[-ndim:]:
        place = torch.arange(n, device=x.device)
        turns = like(torch.stack([place, place - n // 2]) * (n // 2) % n, x) / n
        ramps = torch.exp(2j * torch.pi * turns)
        before, after = before.unsqueeze(-1) * ramps[0], after.unsqueeze(-1) * ramps[1]
    return before, after


def check_centring(mask: Tensor, ndim: int, centered: bool) -> None:
    """Warn of a mask that is dense where DC would be under the other convention, and thin at DC."""
    if not has_values(mask) or mask.shape[-ndim:].numel() < 256:
        return
    box: Any = (..., *(slice(n // 2 - n // 12, n // 2 + n // 12 + 1) for n in mask.shape[-ndim:]))
    middle, corners = (
        (m[box] != 0).float().mean() for m in (mask, torch.fft.fftshift(mask, last_axes(ndim)))
    )
    low, high = (middle, corners) if centered else (corners, middle)
    if high > 0.5 and high > 3 * low and high > 1.5 * (mask != 0).float().mean():
        where = "in the corners" if centered else "in the middle"
        warnings.warn(
            f"mask seems {'not ' * centered}to be centred: it is densest {where}. If DC is there, "
            f"shift k-space and the mask, or build the operator with centered={not centered}",
            stacklevel=3,
        )


class Fourier(LinearOperator):
    """Zero-filled k-space, y = mask * F x, with the orthonormal FFT.

    Args:
        mask: `(..., *shape)`, boolean or real or complex weights. Leading axes give each batch
            item its own.
        ndim: how many trailing axes are transformed.
        centered: whether the origins of image and k-space are at `n // 2`, or at 0.

    Shapes: `(..., *shape)` to complex `(..., *shape)`.

    Examples:
        >>> A = cs.Fourier(cs.masks.variable_density((64, 64), 0.25, seed=0))
        >>> A(torch.rand(3, 64, 64)).shape, A.measurements
        (torch.Size([3, 64, 64]), 1024)
    """

    def __init__(self, mask: Any, ndim: int = 2, centered: bool = True) -> None:
        mask = checks.coefficients("mask", mask, checks.integer("ndim", ndim))
        super().__init__(mask.shape[-ndim:], mask.shape[-ndim:])
        check_centring(mask, ndim, centered)
        self.mask, self.centered = mask, centered
        self.per_item = {"mask": ndim}

    def forward(self, x: Tensor) -> Tensor:
        return like(self.mask, x) * fft(x, self.ndim, self.centered)

    def adjoint(self, y: Tensor) -> Tensor:
        return fft(like(self.mask, y).conj() * y, self.ndim, self.centered, inverse=True)

    def _power(self, x: Tensor) -> Tensor:
        """|mask|^2 with DC first. A^H A is a convolution, so the image needs no shift."""
        power = squared(like(self.mask, x))
        return torch.fft.ifftshift(power, last_axes(self.ndim)) if self.centered else power

    def normal(self, x: Tensor) -> Tensor:
        power = self.cached(("power", x.dtype), lambda: self._power(x))
        return fft(power * fft(x, self.ndim, False), self.ndim, False, inverse=True)

    def spectrum(self, x: Tensor) -> Spectrum:
        return self.cached(x.dtype, lambda: fourier_spectrum(self._power(x), x, self.ndim))

    def sampled(self) -> Tensor:
        return self.mask != 0

    def keep(self, kept: Tensor) -> LinearOperator:
        return self.replace(mask=self.mask * kept)


class SpreadSpectrum(LinearOperator):
    """Random signs, the FFT, then a random selection: y = M F C x (Puy et al. 2012).

    Args:
        shape: the shape of one signal.
        ratio: the number of complex measurements over the number of pixels.
        seed: fixes the signs and the selection.

    Shapes: `(..., *shape)` to complex `(..., M)`.

    Examples:
        >>> cs.SpreadSpectrum((10, 10), ratio=0.2, seed=0)(torch.rand(10, 10)).shape
        torch.Size([20])
    """

    def __init__(self, shape: Sequence[int], ratio: float, seed: int | None = None) -> None:
        shape = checks.shape("shape", shape)
        random = generator(seed, "spread spectrum")
        signs = torch.randint(2, shape, generator=random) * 2.0 - 1
        count = checks.count(ratio, signs.numel())
        super().__init__(shape, (count,))
        self.signs, self.ratio = signs, ratio
        self.rows = torch.randperm(signs.numel(), generator=random)[:count].sort().values

    def _zero_filled(self, y: Tensor) -> Tensor:
        grid = y.new_zeros(*y.shape[:-1], self.signs.numel())
        return grid.index_add(-1, self.rows, y).unflatten(-1, self.ishape)

    def forward(self, x: Tensor) -> Tensor:
        frequencies = fft(like(self.signs, x) * x, self.ndim, centered=False)
        return frequencies.flatten(-self.ndim).index_select(-1, self.rows)

    def adjoint(self, y: Tensor) -> Tensor:
        return like(self.signs, y) * fft(self._zero_filled(y), self.ndim, False, inverse=True)

    def spectrum(self, x: Tensor) -> Spectrum:
        plain = fourier_spectrum(self._zero_filled(x.real.new_ones(self.oshape)), x, self.ndim)
        signs = like(self.signs, x)
        return replace(
            plain, to=lambda x: plain.to(signs * x), back=lambda c: signs * plain.back(c), name=""
        )
