"""All that one multi-coil scan needs before it is solved: white noise, few coils, their maps."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import magnitude
from ..operators.sensing.fourier import fft
from ..operators.sensing.nufft import NUFFT
from . import whitening
from .centre import centre, radii, resized
from .coils import principal
from .joint import completed_centre
from .maps import Projector, covered_side

_SIDE = 24  # of the calibration region
_LEAST_SIDE = 14  # below it, maps that are estimated with the image are better
_FOLDED = 0.01  # of the signal: where more has a second eigenvalue near 1, one set will not do
_CROP = 0.8


class Coils(NamedTuple):
    """Virtual coils with white noise."""

    mixing: Tensor  # (virtual, coils)
    unmixing: Tensor  # (coils, virtual)
    maps: Tensor  # (sets, virtual, *shape), of unit norm or zero
    jointly: bool = False  # whether the centre had to be completed

    def mix(self, y: Tensor, axis: int = 0) -> Tensor:
        return whitening.mixed(self.mixing, y, axis)


def noise_of(y: Tensor, A: NUFFT | None) -> Tensor:
    """The covariance of the noise in `(frames, coils, *samples)`, from those data alone."""
    if A is not None:
        distance = A.trajectory.square().sum(-1).expand(len(y), *y.shape[2:])
        return whitening.outer_covariance(y.transpose(0, 1).flatten(1), distance.flatten())
    frame = y[(y != 0).flatten(1).sum(1).argmax()]
    mask = (frame != 0).any(0)
    outer = whitening.outer_covariance(frame[:, mask], radii(mask.shape, y.device)[mask])
    inner = whitening.unexplained_covariance(frame, outer)
    return outer if inner is None else inner


def mixing_for(y: Tensor, covariance: Tensor, coils: int) -> tuple[Tensor, Tensor]:
    """Whitening and compression of `(frames, coils, *samples)`, and the way back."""
    # Noise that is this faint is less than the error of any maps, and its colour does not matter.
    faint = 1e-6 * float(y.abs().double().square().sum()) / y.numel()
    white = whitening.whitener(covariance + faint * torch.eye(len(covariance)).to(covariance)).to(y)
    if coils >= len(white):
        return white, white.inverse()
    strongest = principal(white @ y.transpose(0, 1).flatten(1), coils)
    return strongest.mH @ white, white.inverse() @ strongest


def calibrate(
    y: Tensor, A: NUFFT | None, covariance: Tensor, coils: int, sets: int | None,
    reference: Tensor | None = None,
) -> Coils:  # fmt: skip
    """From `(frames, coils, *samples)`: on the grid, or as the single-coil `A` sampled them.

    The maps come from the mean over the frames, or from a `reference` scan on the grid.
    """
    found = Coils(*mixing_for(y, covariance, coils), y)
    if A is None:
        y = y if reference is None else reference
        shape, counts = tuple(y.shape[2:]), (y != 0).any(1).sum(0)
        kspace = found.mix(y.sum(0) / counts.clamp(min=1))
        region = centre(kspace, _SIDE)
        if any(side < min(_LEAST_SIDE, n // 2) for side, n in zip(region.shape[1:], shape)):
            _check_neighbours(kspace)
            region, found = completed_centre(kspace, _SIDE), found._replace(jointly=True)
    else:
        k = A.trajectory.expand(len(y), *y.shape[2:], A.ndim)
        shape, together = A.ishape, NUFFT(A.ishape, k)
        kspace = fft(together.first_guess(found.mix(y.transpose(0, 1))), A.ndim)
        # Off the grid nothing folds over, and what a second set would take up is streaks.
        region, sets = resized(kspace, tuple(min(covered_side(together), n) for n in shape)), 1
    sigma = whitening.deviation(covariance) / math.sqrt(len(y)) if A is None else 0.0
    projector = Projector(region, 6, 0.015 if A is None else 0.02, min(sigma, _faint(region)))
    coarse = tuple(min(n, 32 if len(shape) < 3 else 16) for n in shape)
    vectors, values = projector.eigenvectors(coarse, min(2, len(region)))
    if sets is None:
        power = (
            magnitude(
                fft(resized(region / region.abs().max(), coarse), len(shape), inverse=True), 0
            )
            ** 2
        )
        folded = (power * (values[-1] > _CROP)).sum() > _FOLDED * power.sum()
        sets = 2 if len(region) > 2 and folded else 1
    maps, values = projector.refined(vectors[:sets], shape)
    return found._replace(maps=maps * (values >= _CROP * values.max()).unsqueeze(1))


def _check_neighbours(kspace: Tensor) -> None:
    seen = resized((kspace != 0).any(0), tuple(min(n, 8) for n in kspace.shape[1:]))
    lines = [seen.movedim(axis, 0) for axis in range(seen.ndim) if seen.shape[axis] > 1]
    if not all((line[1:] & line[:-1]).any() for line in lines):
        warnings.warn(
            "no two neighbouring lines near the centre are sampled, so the coil maps cannot be "
            "found and the image may keep its aliasing; give `maps`",
            stacklevel=2,
        )


def _faint(region: Tensor) -> float:
    """The most of a region that may be called noise, so that some kernels are left."""
    return 0.1 * float(region.abs().double().square().mean().sqrt())


def normalised(maps: Tensor) -> tuple[Tensor, Tensor]:
    """`(frames, sets, coils, *shape)` near unit norm, and the factor that its solution needs."""
    size = magnitude(maps / (peak := maps.abs().max()), 2)
    seen = size > 1e-3 * size.max()
    # Where maps fade out, the image is left to the prior and its noise is not amplified.
    gain = seen / size.maximum(0.5 * size[seen].median()) / peak
    return maps * gain, gain.squeeze(2)
