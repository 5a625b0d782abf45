"""Coil maps from a fully sampled centre."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import last_axes
from ..operators.sensing.fourier import fft
from ..operators.sensing.nufft import NUFFT
from .coils import as_kspace

_CHUNK = 2**22  # entries of the pixels' coil matrices that are held at once


def _centre(data: Tensor, largest: int) -> Tensor:
    """The fully sampled box around DC of `(coils, *shape)`, grown side by side."""
    mask = (data != 0).any(0)
    sides = [1] * mask.ndim

    def box(sides: list[int]) -> tuple[slice, ...]:
        return tuple(slice(n // 2 - s // 2, n // 2 - s // 2 + s) for n, s in zip(mask.shape, sides))

    for _ in range(largest - 1):
        for axis, n in enumerate(mask.shape):
            wider = [s + (a == axis) for a, s in enumerate(sides)]
            sides = wider if wider[axis] <= n and mask[box(wider)].all() else sides
    return data[(slice(None), *box(sides))]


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
    coils, shape = len(data), data.shape[1:]
    checks.integer("sets", sets, 1, coils)
    region = _centre(data, checks.integer("center", center))
    if any(side < min(6, n) for side, n in zip(region.shape[1:], shape)):
        raise ValueError(
            f"kspace has a fully sampled centre of only {tuple(region.shape[1:])}, "
            "and ESPIRiT needs 6 along each axis; check that it is centred, or give the maps"
        )
    sides = [max(min(checks.integer("kernel", kernel), side // 2), 1) for side in region.shape[1:]]

    # The row space of all patches of the region, as a projector on patches.
    patches = region / region.abs().max()
    for axis, side in enumerate(sides, 1):
        patches = patches.unfold(axis, side, 1)
    rows = patches.movedim(0, ndim).reshape(-1, coils * math.prod(sides))
    _, singular, kernels = torch.linalg.svd(rows, full_matrices=False)
    kernels = kernels[singular > checks.positive("threshold", threshold, most=1) * singular[0]]
    kernels = kernels.unflatten(1, (coils, *sides))

    # In the image that projector is one small matrix a pixel, a trigonometric polynomial.
    lags, axes = [2 * side - 1 for side in sides], last_axes(ndim)
    coarse = torch.fft.ifftn(kernels, lags, axes, norm="forward")
    matrices = torch.fft.fftn(
        torch.einsum("ka...,kb...->ab...", coarse, coarse.conj()), dim=axes, norm="forward"
    )
    places = [(torch.arange(n).double() - n // 2)[:, None] / n for n in shape]
    turns = [place * torch.fft.fftfreq(m, 1 / m) for place, m in zip(places, lags)]
    waves = [torch.exp(2j * math.pi * turn).to(data) for turn in turns]
    # The phase is arbitrary. That of the coils' strongest combination is smooth everywhere.
    reference = torch.linalg.svd(region.flatten(1), full_matrices=False).U[:, 0]
    pieces = []
    for first in waves[0].split(max(_CHUNK // (coils**2 * math.prod(shape[1:])), 1)):
        piece = matrices / math.prod(sides)
        for wave in (first, *waves[1:]):
            piece = torch.tensordot(piece, wave, ([2], [1]))
        values, vectors = torch.linalg.eigh(piece.movedim((0, 1), (-2, -1)))
        values, vectors = values[..., -sets:].flip(-1), vectors[..., -sets:].flip(-1)
        turned = vectors * (reference.conj() @ vectors).sgn().conj().unsqueeze(-2)
        pieces.append(
            turned * (values > checks.positive("crop", crop, zero=True, most=1)).unsqueeze(-2)
        )
    maps = torch.cat(pieces).movedim((-1, -2), (0, 1)).contiguous()
    return maps[0] if sets == 1 else maps


def espirit_off_grid(y: Any, A: NUFFT, **options: Any) -> Tensor:
    """Coil maps `(..., coils, *shape)` for non-Cartesian `y`, `(..., coils, *points)`.

    The samples are gridded with the single-coil operator `A`, and calibrated on the part of k-space
    that they cover without gaps. `options` go to `espirit`.
    """
    density = A.density()
    covered = round(float(density[density < 0.8].sum()) ** (1 / A.ndim))
    options = {"center": min(max(covered, 16), 24), **options}
    return espirit(fft(A.first_guess(A.check(y, adjoint=True)), A.ndim), A.ndim, **options)
