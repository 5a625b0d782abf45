"""All that multi-coil scans need before they are solved: white noise, few coils, their maps."""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._tensors import as_real, dot, each, magnitude, norm, scaled, squared
from ..operators.sensing.fourier import fft
from ..operators.sensing.nufft import NUFFT
from . import whitening
from .centre import Regions, centres, in_the_corner, middles, radii, resized
from .coils import principal
from .joint import completed_centre
from .maps import Projector, covered_sides

_SIDE = 24  # of the calibration region
_LEAST_SIDE = 14  # below it, maps that are estimated with the image are better
_FOLDED = 0.01  # of the signal: where more has a second eigenvalue near 1, one set will not do
_CROP = 0.8


class Coils(NamedTuple):
    """Virtual coils with white noise, for each item."""

    y: Tensor  # (items, frames, virtual, *samples)
    unmixing: Tensor  # (items, coils, virtual)
    maps: Tensor  # (items, frames or 1, sets, virtual, *shape), of unit norm or zero
    sets: np.ndarray  # how many of them are not zero
    jointly: np.ndarray  # whether the centre had to be completed
    gain: Tensor | None = None  # (items, sets, frames or 1, *shape): for a solution with given maps


def noise_of(y: Tensor, trajectory: Tensor | None, scanned: Tensor | None) -> Tensor:
    """The noise's covariance in `(items, frames, coils, *samples)`, given that of a noise scan."""
    if trajectory is not None:
        distance = trajectory.square().sum(-1).expand(*y.shape[:2], *y.shape[3:])
        found = whitening.outer_covariance(y.transpose(1, 2).flatten(2), distance.flatten(1))
    else:
        frame = y[:, 0]
        if y.shape[1] > 1:
            frame = y[torch.arange(len(y), device=y.device), (y != 0).flatten(2).sum(2).argmax(1)]
        outer = whitening.outer_covariance(frame.flatten(2), radii(y.shape[3:], y.device).flatten())
        found = whitening.unexplained_covariance(frame, outer)
    if scanned is None:
        return found
    # A noise scan's level depends on the bandwidth, so only its colour is used.
    return scanned * whitening.variance(found) / whitening.variance(scanned)


def _mixing(y: Tensor, covariance: Tensor, coils: int) -> tuple[Tensor, Tensor]:
    """Whitening and compression of `(items, frames, coils, *samples)`, and the way back."""
    # Noise that is this faint is less than the error of any maps, and its colour does not matter.
    faint = each(1e-6 * dot(y, y) / y[0].numel(), covariance)
    white = whitening.whitener(covariance + faint * torch.eye(y.shape[2], device=y.device)).to(y)
    if coils >= y.shape[2]:
        return white, white.inverse()
    strongest = principal(white @ y.transpose(1, 2).flatten(2), coils)
    return strongest.mH @ white, white.inverse() @ strongest


def calibrate(
    y: Tensor, shape: tuple[int, ...], coils: int, sets: int | None, *,
    trajectory: Tensor | None = None, noise: Tensor | None = None,
    reference: Tensor | None = None, maps: Tensor | None = None,
) -> Coils:  # fmt: skip
    """Each item of `(items, frames, coils, *samples)` on its own; none may be all zero.

    Unless they are given, the maps come from the mean over the frames, or from a `reference` scan
    on the grid. `noise` is the covariance of a noise scan. All have the items as first axis.
    """
    unit = scaled(y, 1 / (peak := _peak(y)))
    covariance = noise_of(unit, trajectory, noise)
    mixing, unmixing = _mixing(unit, covariance, coils)
    y, never = whitening.mixed(mixing, y, 2), np.zeros(len(y), bool)
    if maps is not None:
        maps, gain = _normalised(whitening.mixed(mixing, maps, 3))
        return Coils(y, unmixing, maps, np.full(len(y), maps.shape[2]), never, gain)
    if trajectory is None:
        seen = unit if reference is None else scaled(reference, 1 / peak)
        mean = seen[:, 0] if seen.shape[1] == 1 else _mean_frame(seen)
        regions, jointly = _on_the_grid(whitening.mixed(mixing, mean, 1))
        sigma = (whitening.variance(covariance).flatten() / seen.shape[1]).sqrt().to(y.real)
        # No more than a tenth of a region may be called noise, so that some kernels are left.
        projector = Projector(regions, 6, 0.015, sigma.minimum(0.1 * (rms := _rms(regions))))
        lit: Tensor | bool = rms > 2 * sigma
    else:
        # Off the grid nothing folds over, and what a second set would take up is streaks.
        regions, jointly, sets = _gridded(scaled(y, 1 / peak), trajectory, shape), never, 1
        projector, lit = Projector(regions, 6, 0.02), True
    maps, counts = _maps(projector, regions, shape, sets, lit)
    return Coils(y, unmixing, maps.unsqueeze(1), counts, jointly)


def _peak(x: Tensor) -> Tensor:
    return as_real(x).abs().flatten(1).amax(1)


def _mean_frame(y: Tensor) -> Tensor:
    return y.sum(1) / (y != 0).any(2, keepdim=True).sum(1).clamp(min=1)


def _on_the_grid(kspace: Tensor) -> tuple[Regions, np.ndarray]:
    """The calibration regions, and which of them had to be completed."""
    regions, shape = centres(kspace, _SIDE), np.array(kspace.shape[2:])
    jointly = (regions.sides < np.minimum(_LEAST_SIDE, shape // 2)).any(1)
    if not jointly.any():
        return regions, jointly
    index, sides = regions.on_device(jointly.nonzero()[0]), np.minimum(shape, _SIDE)
    _check_neighbours(kspace[index])
    data = in_the_corner(regions.data, sides).clone()
    data[index] = completed_centre(kspace[index], _SIDE)
    return Regions(data, np.where(jointly[:, None], sides, regions.sides)), jointly


def _gridded(y: Tensor, trajectory: Tensor, shape: tuple[int, ...]) -> Regions:
    """The calibration regions of all frames together."""
    k = trajectory.expand(*y.shape[:2], *y.shape[3:], len(shape))
    together = NUFFT(shape, k[0] if (k == k[0]).all() else k.unsqueeze(1), points=y.ndim - 2)
    kspace = fft(together.first_guess(y.transpose(1, 2)), len(shape))
    sides = np.minimum(covered_sides(together)[:, None], shape)
    return middles(kspace, np.broadcast_to(sides, (len(y), len(shape))))


def _maps(
    projector: Projector,
    regions: Regions,
    shape: tuple[int, ...],
    sets: int | None,
    lit: Tensor | bool,
) -> tuple[Tensor, np.ndarray]:
    """`(items, sets, coils, *shape)`, and how many sets each item needs.

    Noise alone would fill any number, and one such slice would double a whole volume's work. So
    only the items that are `lit` by a signal may take a second.
    """
    coarse, coils = (
        tuple(min(n, 32 if len(shape) < 3 else 16) for n in shape),
        regions.data.shape[1],
    )
    vectors, values = projector.eigenvectors(coarse, min(2, coils))
    counts = np.full(len(vectors), min(sets or 1, coils))
    if sets is None and coils > 2:
        # Where a region lies in k-space changes only its image's phase.
        images = fft(in_the_corner(regions.data, coarse), len(shape), inverse=True)
        power = squared(images).sum(1)
        folded = dot(power, (values[:, 1] > _CROP).to(power)) > _FOLDED * power.flatten(1).sum(1)
        counts += (folded & lit).cpu().numpy()
    maps, values = projector.refined(vectors[:, : counts.max()], shape)
    wanted = each(regions.on_device(np.arange(counts.max()) < counts[:, None]), values)
    values = values * wanted
    return maps * (values >= each(_CROP * values.flatten(1).amax(1), values)).unsqueeze(2), counts


def _check_neighbours(kspace: Tensor) -> None:
    seen = resized((kspace != 0).any(1), tuple(min(n, 8) for n in kspace.shape[2:]))
    lines = [seen.movedim(axis, 1) for axis in range(1, seen.ndim) if seen.shape[axis] > 1]
    if not all((line[:, 1:] & line[:, :-1]).flatten(1).any(1).all() for line in lines):
        warnings.warn(
            "no two neighbouring lines near the centre are sampled, so the coil maps cannot be "
            "found and the image may keep its aliasing; give `maps`",
            stacklevel=2,
        )


def _rms(regions: Regions) -> Tensor:
    count = regions.on_device(regions.sides.prod(1) * regions.data.shape[1])
    return norm(regions.data) / count.sqrt()


def _normalised(maps: Tensor) -> tuple[Tensor, Tensor]:
    """`(items, frames, sets, coils, *shape)` near unit norm, and the factor for their solution."""
    peak = each(_peak(maps).clamp(min=torch.finfo(maps.dtype).tiny), maps)
    size = magnitude(maps / peak, 3)
    seen = size > each(1e-3 * _peak(size), size)
    usual = torch.where(seen, size, torch.nan).flatten(1).nanmedian(1).values
    # Where maps fade out, the image is left to the prior and its noise is not amplified.
    gain = seen / size.maximum(each(0.5 * usual, size)) / peak
    return maps * gain, gain.squeeze(3).transpose(1, 2)
