"""Coil maps from a fully sampled centre."""

import math
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, last_axes, magnitude
from ..operators.sensing.fourier import fft
from ..operators.sensing.nufft import NUFFT
from .centre import centre, patches
from .coils import as_kspace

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
    if data.ndim > ndim + 1:
        options: Any = {"center": center, "kernel": kernel, "threshold": threshold, "crop": crop}
        return torch.stack([espirit(item, ndim, sets=sets, **options) for item in data])
    checks.integer("sets", sets, 1, len(data))
    region, shape = centre(data, checks.integer("center", center)), tuple(data.shape[1:])
    if any(side < min(6, n) for side, n in zip(region.shape[1:], shape)):
        raise ValueError(
            f"kspace has a fully sampled centre of only {tuple(region.shape[1:])}, "
            "and ESPIRiT needs 6 along each axis; check that it is centred, or give the maps"
        )
    threshold = checks.positive("threshold", threshold, most=1)
    projector = Projector(region, checks.integer("kernel", kernel), threshold)
    maps, values = projector.eigenvectors(shape, sets)
    maps = maps * (values > checks.positive("crop", crop, zero=True, most=1)).unsqueeze(1)
    return maps[0] if sets == 1 else maps


class Projector:
    """On the patches that a calibration region `(coils, *sides)` spans.

    In the image it is one small matrix a pixel, a trigonometric polynomial. Its eigenvectors of
    eigenvalue 1 are the maps.
    """

    def __init__(self, region: Tensor, kernel: int, threshold: float, sigma: float = 0.0) -> None:
        sides, peak = [max(min(kernel, n // 2), 1) for n in region.shape[1:]], region.abs().max()
        rows, axes = patches(region / peak, sides), last_axes(len(sides))
        energies, kernels = torch.linalg.eigh(rows.T @ rows.conj())
        # Noise alone reaches this far (Marchenko and Pastur 1967).
        noise = (sigma / peak * (len(rows) ** 0.5 + len(energies) ** 0.5)) ** 2
        kept = energies >= (threshold**2 * energies[-1]).maximum(noise).minimum(energies[-1])
        kernels = kernels.T[kept].unflatten(1, (len(region), *sides))
        coarse = torch.fft.ifftn(kernels, [2 * side - 1 for side in sides], axes, norm="forward")
        products = torch.einsum("ka...,kb...->ab...", coarse, coarse.conj()) / math.prod(sides)
        self.terms = torch.fft.fftn(products, dim=axes, norm="forward")
        # The phase is arbitrary. That of the coils' strongest combination is smooth everywhere.
        strongest = torch.linalg.svd(region.flatten(1) / peak, full_matrices=False).U[:, 0]
        self.reference = strongest * torch.exp(-1j * strongest.sum().angle())

    def eigenvectors(self, shape: tuple[int, ...], sets: int) -> tuple[Tensor, Tensor]:
        """The leading ones `(sets, coils, *shape)` and their eigenvalues `(sets, *shape)`."""
        pieces = []
        for _, matrices in self._slabs(shape):
            values, vectors = torch.linalg.eigh(matrices.movedim((0, 1), (-2, -1)))
            values, vectors = values[..., -sets:].flip(-1), vectors[..., -sets:].flip(-1)
            pieces.append((vectors.movedim((-1, -2), (0, 1)), values.movedim(-1, 0)))
        return self._joined(pieces)

    def refined(self, coarse: Tensor, shape: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """The same many times sooner: those of a coarse grid, interpolated and iterated on."""
        start = _along_axes(coarse, [_interpolation(*n) for n in zip(shape, coarse.shape[2:])])
        pieces = []
        for rows, matrices in self._slabs(shape):
            vectors: list[Tensor] = []
            values = []
            for v in start[:, :, rows]:
                for _ in range(2):
                    v = (matrices * v).sum(1)
                    v = v - sum((u * (u.conj() * v).sum(0) for u in vectors), v.new_zeros(()))
                    v = v * divide(1.0, value := magnitude(v, 0))
                vectors.append(v)
                values.append(value[0])
            pieces.append((torch.stack(vectors), torch.stack(values)))
        return self._joined(pieces)

    def _slabs(self, shape: tuple[int, ...]) -> Iterator[tuple[slice, Tensor]]:
        """Some rows of the image at a time, with their matrices `(coils, coils, rows, ...)`."""
        first, *others = (
            torch.exp(2j * math.pi * _places(n)[:, None] * torch.fft.fftfreq(m, 1 / m))
            for n, m in zip(shape, self.terms.shape[2:])
        )
        count = max(_CHUNK // (len(self.terms) ** 2 * math.prod(shape[1:])), 1)
        for rows in (slice(start, start + count) for start in range(0, shape[0], count)):
            yield rows, _along_axes(self.terms, [first[rows], *others])

    def _joined(self, pieces: list[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
        vectors = torch.cat([vectors for vectors, _ in pieces], 2)
        turn = torch.einsum("c,sc...->s...", self.reference.conj(), vectors).sgn().conj()
        return vectors * turn.unsqueeze(1), torch.cat([values for _, values in pieces], 1)


def _places(n: int) -> Tensor:
    return (torch.arange(n).double() - n // 2) / n


def _interpolation(fine: int, coarse: int) -> Tensor:
    """Linear and periodic, as a matrix."""
    distance = ((_places(fine)[:, None] - _places(coarse) + 0.5) % 1 - 0.5).abs()
    return (1 - coarse * distance).clamp(min=0)


def _along_axes(x: Tensor, matrices: list[Tensor]) -> Tensor:
    """Each matrix applied to its own axis of `x`, from the third on."""
    for matrix in matrices:
        x = torch.tensordot(x, matrix.to(x), ([2], [1]))
    return x


def espirit_off_grid(y: Any, A: NUFFT, **options: Any) -> Tensor:
    """Coil maps `(..., coils, *shape)` for non-Cartesian `y`, `(..., coils, *points)`.

    The samples are gridded with the single-coil operator `A`, and calibrated on the part of k-space
    that they cover without gaps. `options` go to `espirit`.
    """
    options = {"center": covered_side(A), **options}
    return espirit(fft(A.first_guess(A.check(y, adjoint=True)), A.ndim), A.ndim, **options)


def covered_side(A: NUFFT) -> int:
    """The side of the centre of k-space that the samples cover without gaps, from 16 to 24."""
    density = A.density()
    areas = (density * (density < 0.8)).flatten(-A.points).sum(-1)
    return min(max(round(float(areas.min()) ** (1 / A.ndim)), 16), 24)
