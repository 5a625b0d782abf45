"""Coil maps from a fully sampled centre."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks as checks
from .._precision import full_precision
from .._tensors import chunk, divide, each, eigh, last_axes, magnitude, scaled
from ..operators.sensing.fourier import fft
from ..operators.sensing.nufft import NUFFT
from .centre import Regions, centres
from .coils import as_kspace, principal
from .whitening import mixed

_CHUNK = 2**19  # entries of the pixels' coil matrices that are held at once


def espirit(
    kspace: Any, ndim: int = 2, *, sets: int = 1, center: int = 24, kernel: int = 6,
    threshold: float = 0.02, crop: float = 0.8,
) -> Tensor:  # fmt: skip
    """Coil maps from the fully sampled centre of k-space, by ESPIRiT (Uecker et al. 2014).

    Args:
        kspace: centred and zero-filled, `(..., coils, *shape)`.
        ndim: 2 or 3.
        sets: how many sets of maps. Two handle an object that is larger than the field of view.
        center: the largest side of the calibration region.
        kernel: the side of the k-space kernels; at most half of the region's.
        threshold: keeps the kernels whose singular value is above this fraction of the largest.
        crop: the maps are zero where their eigenvalue is below this.

    Returns:
        `(..., coils, *shape)` with unit norm over the coils, or `(..., sets, coils, *shape)` for
        more than one set.

    Examples:
        >>> full = cs.SENSE(torch.ones(48, 48), cs.phantoms.coil_maps((48, 48), 4))
        >>> cs.calibration.espirit(full(cs.phantoms.shepp_logan(48))).shape
        torch.Size([4, 48, 48])
    """
    data = as_kspace(kspace, ndim)
    batch, shape = data.shape[: -ndim - 1], tuple(data.shape[-ndim:])
    data = data.reshape(-1, *data.shape[-ndim - 1 :])
    checks.integer("sets", sets, 1, data.shape[1])
    regions = centres(data, checks.integer("center", center))
    for sides in regions.sides[(regions.sides < np.minimum(6, shape)).any(1)]:
        raise ValueError(
            f"kspace has a fully sampled centre of only {tuple(sides.tolist())}, "
            "and ESPIRiT needs 6 along each axis; check that it is centred, or give the maps"
        )
    threshold = checks.positive("threshold", threshold, most=1)
    with full_precision(data):
        projector = Projector(regions, checks.integer("kernel", kernel), threshold)
        maps, values = projector.eigenvectors(shape, sets)
    maps = maps * (values > checks.positive("crop", crop, zero=True, most=1)).unsqueeze(2)
    return maps.reshape(*batch, *maps.shape[1 + (sets == 1) :])


class Projector:
    """On the patches that each item's calibration region spans.

    In the image it is one small matrix a pixel, a trigonometric polynomial. Its eigenvectors of
    eigenvalue 1 are the maps.
    """

    def __init__(
        self, regions: Regions, kernel: int, threshold: float, sigma: Tensor | float = 0.0
    ) -> None:
        sides, coils = (regions.sides // 2).clip(1, kernel), regions.data.shape[1]
        peak, axes = regions.data.abs().flatten(1).amax(1), last_axes(sides.shape[1])
        regions = regions._replace(data=scaled(regions.data, 1 / peak))
        rows, real = regions.patches(sides)
        energies, kernels = torch.linalg.eigh(rows.mT @ rows.conj())
        area, top = regions.on_device(sides.prod(1)), energies[:, -1]
        # Noise alone reaches this far (Marchenko and Pastur 1967).
        noise = (sigma / peak * (real.sum(1) ** 0.5 + (coils * area) ** 0.5)) ** 2
        kept = energies >= (threshold**2 * top).maximum(noise).minimum(top)[:, None]
        kernels = (kernels.mT * kept[..., None])[:, -int(kept.sum(1).max()) :]
        kernels = kernels.unflatten(2, (coils, *sides.max(0).tolist()))
        coarse = torch.fft.ifftn(kernels, (2 * sides.max(0) - 1).tolist(), axes, norm="forward")
        products = torch.einsum("ika...,ikb...->iab...", coarse, coarse.conj())
        self.terms = torch.fft.fftn(products / each(area, products), dim=axes, norm="forward")
        # The phase is arbitrary. That of the coils' strongest combination is smooth everywhere.
        strongest = principal(regions.data.flatten(2), 1)[..., 0]
        self.reference = strongest * torch.exp(-1j * strongest.sum(1, keepdim=True).angle())

    def eigenvectors(self, shape: tuple[int, ...], sets: int) -> tuple[Tensor, Tensor]:
        """The leading ones `(items, sets, coils, *shape)`, and their eigenvalues without coils."""
        pieces = []
        for _, matrices in self._slabs(shape):
            values, vectors = eigh(matrices.movedim((1, 2), (-2, -1)))
            values, vectors = values[..., -sets:].flip(-1), vectors[..., -sets:].flip(-1)
            pieces.append((vectors.movedim((-1, -2), (1, 2)), values.movedim(-1, 1)))
        return self._joined(pieces)

    def refined(self, coarse: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The same many times sooner: those of a coarse grid, interpolated and iterated on."""
        start = _along_axes(coarse, [_interpolation(*n) for n in zip(shape, coarse.shape[3:])])
        pieces = []
        for rows, matrices in self._slabs(shape):
            vectors: list[Tensor] = []
            values = []
            for v in start[:, :, :, rows].unbind(1):
                for _ in range(2):
                    v = _times(matrices, v)
                    for u in vectors:
                        v = v - u * (u.conj() * v).sum(1, keepdim=True)
                    v = divide(v, value := magnitude(v, 1))
                vectors.append(v)
                values.append(value)
            pieces.append((torch.stack(vectors, 1), torch.cat(values, 1)))
        return self._joined(pieces)

    def _slabs(self, shape: tuple[int, ...]) -> Iterator[tuple[slice, Tensor]]:
        """Some rows of the images at a time, and their `(items, coils, coils, rows, ...)`."""
        first, *others = (
            torch.exp(2j * math.pi * _places(n)[:, None] * torch.fft.fftfreq(m, 1 / m))
            for n, m in zip(shape, self.terms.shape[3:])
        )
        row = self.terms.shape[:3].numel() * math.prod(shape[1:])
        count = max(chunk(self.terms, _CHUNK) // row, 1)
        for rows in (slice(start, start + count) for start in range(0, shape[0], count)):
            yield rows, _along_axes(self.terms, [first[rows], *others])

    def _joined(self, pieces: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        vectors, values = (torch.cat(parts, axis) for parts, axis in zip(zip(*pieces), (3, 2)))
        turn = mixed(self.reference.conj()[:, None], vectors, 2).sgn().conj()
        return vectors * turn, values


def _times(matrices: Tensor, v: Tensor) -> Tensor:
    """Each pixel's matrix times its vector. A column at a time, the temporary stays small."""
    product = matrices[:, :, 0] * v[:, :1]
    for column in range(1, v.shape[1]):
        product.addcmul_(matrices[:, :, column], v[:, column, None])
    return product


def _places(n: int) -> Tensor:
    return (torch.arange(n).double() - n // 2) / n


def _interpolation(fine: int, coarse: int) -> Tensor:
    """Linear and periodic, as a matrix."""
    distance = ((_places(fine)[:, None] - _places(coarse) + 0.5) % 1 - 0.5).abs()
    return (1 - coarse * distance).clamp(min=0)


def _along_axes(x: Tensor, matrices: list[Tensor]) -> Tensor:
    """Each matrix applied to its own axis of `x`, from the fourth on."""
    for matrix in matrices:
        x = torch.tensordot(x, matrix.to(x), ([3], [1]))
    return x


def espirit_off_grid(y: Any, A: NUFFT, **options: Any) -> Tensor:
    """Coil maps `(..., coils, *shape)` for non-Cartesian `y`, `(..., coils, *points)`.

    The samples are gridded with the single-coil operator `A`, and calibrated on the part of k-space
    that they cover without gaps. `options` go to `espirit`.
    """
    options = {"center": int(covered_sides(A).min()), **options}
    return espirit(fft(A.first_guess(A.check(y, adjoint=True)), A.ndim), A.ndim, **options)


def covered_sides(A: NUFFT) -> np.ndarray:
    """For each trajectory, the side of the centre that it covers without gaps: 16 to 24."""
    density = A.density()
    areas = (density * (density < 0.8)).flatten(-A.points).sum(-1)
    return (areas.reshape(-1) ** (1 / A.ndim)).round().clamp(16, 24).long().cpu().numpy()
