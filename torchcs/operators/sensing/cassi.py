"""Coded aperture snapshot spectral imaging."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _checks as checks
from ..._tensors import divide, like, real_type, root, squared
from ..base import LinearOperator
from ..spectrum import Spectrum

_EXCERPT = 2**15  # voxels that are enough to estimate the noise on


class CASSI(LinearOperator):
    """Mask each band, shift it along the last axis, and sum.

        y[i, j + step b] += mask[i, j] x[b, i, j]

    Args:
        mask: `(..., H, W)`, binary or grey. Leading axes give each batch item its own.
        bands: the number of spectral bands.
        step: the shift from one band to the next, in pixels.
        per_band: `mask` is `(..., bands, H, W)`, as a calibration of each wavelength gives.

    Shapes: `(..., bands, H, W)` to `(..., H, W + step * (bands - 1))`.

    Examples:
        >>> cs.CASSI(torch.ones(1, 3), bands=3)(torch.ones(3, 1, 3))
        tensor([[1., 2., 3., 2., 1.]])
    """

    def __init__(self, mask: Any, bands: int, step: int = 1, per_band: bool = False) -> None:
        mask, step = (
            checks.coefficients("mask", mask, 2 + per_band),
            checks.integer("step", step, 0),
        )
        height, width = mask.shape[-2:]
        super().__init__(
            (checks.integer("bands", bands), height, width), (height, width + step * (bands - 1))
        )
        if per_band and mask.shape[-3] != bands:
            raise ValueError(f"mask has shape {tuple(mask.shape)}, but there are {bands} bands")
        self.mask, self.bands, self.step, self.per_band = mask, bands, step, per_band
        self.per_item = {"mask": 2 + per_band}

    def _masks(self, x: Tensor) -> Tensor:
        return like(self.mask if self.per_band else self.mask.unsqueeze(-3), x)

    def _sheared_sum(self, cube: Tensor) -> Tensor:
        # Rows written with one pitch and read with a pitch `step` shorter come out shifted.
        bands, width = self.ishape[0], self.oshape[1]
        rows = F.pad(cube.transpose(-3, -2), (0, self.step * bands)).flatten(-2)
        return rows[..., : bands * width].unflatten(-1, (bands, width)).sum(-2)

    def forward(self, x: Tensor) -> Tensor:
        return self._sheared_sum(self._masks(x) * x)

    def adjoint(self, y: Tensor) -> Tensor:
        bands, _, width = self.ishape
        windows = torch.stack([y.narrow(-1, self.step * band, width) for band in range(bands)], -3)
        return self._masks(y).conj() * windows

    def _exposure(self, x: Tensor) -> Tensor:
        """The diagonal of A A^H: no voxel reaches two detector pixels."""
        power = squared(self._masks(x))
        cube = power.expand(*power.shape[:-3], *self.ishape)
        return self.cached(real_type(x.dtype), lambda: self._sheared_sum(cube))

    def first_guess(self, y: Tensor) -> Tensor:
        return self.adjoint(divide(y, self._exposure(y)))

    def _excerpt(self, y: Tensor) -> tuple[Tensor, LinearOperator] | None:
        height, count = self.ishape[1], max(_EXCERPT // (self.ishape[0] * self.ishape[2]), 16)
        if height < 2 * count:
            return None
        # Rows are measured apart. Four strips see more of the scene than one would.
        starts = torch.arange(1, 5, device=y.device) * (height - count // 4) // 5
        rows = (starts[:, None] + torch.arange(count // 4, device=y.device)).flatten()
        return y[..., rows, :], CASSI(
            self.mask[..., rows, :], self.ishape[0], self.step, self.per_band
        )

    def spectrum(self, x: Tensor) -> Spectrum | None:
        if self.mask.is_complex() and not x.is_complex():
            return None
        exposure = self._exposure(x)
        gain = divide(1.0, root(exposure))
        return Spectrum(
            exposure, lambda x: gain * self.forward(x), lambda c: self.adjoint(gain * c)
        )
