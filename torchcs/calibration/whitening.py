"""The covariance of the coils' noise, and the mixture of the coils that makes it white."""

import math

import torch
from torch import Tensor

from .centre import centre, patches

_FLOOR = 0.05  # of the mean variance: a quieter combination is not trusted more than this


def power(matrix: Tensor, exponent: float, floor: float = 1e-9) -> Tensor:
    """Of a Hermitian matrix, with its eigenvalues raised to at least `floor` times their mean."""
    values, vectors = torch.linalg.eigh(matrix)
    values = values.maximum(floor * values.mean()).clamp(min=1e-30)
    return (vectors * values**exponent) @ vectors.mH


def covariance(samples: Tensor) -> Tensor:
    """Of `(coils, n)`, in double precision."""
    samples = samples.to(torch.complex128)
    return samples @ samples.mH / samples.shape[1]


def deviation(covariance: Tensor) -> float:
    """The noise level after `whitener`: the root of the coils' mean variance."""
    return float(covariance.diagonal().real.mean().sqrt())


def whitener(covariance: Tensor) -> Tensor:
    """The matrix that makes the noise white, at the level of `deviation`."""
    if (level := deviation(covariance)) == 0:
        return torch.eye(len(covariance)).to(covariance)
    return power(covariance / level**2, -0.5, _FLOOR)


def outer_covariance(samples: Tensor, radii: Tensor) -> Tensor:
    """Of the outermost of the measured `samples`, `(coils, n)`: noise, and some signal too."""
    count = min(max(len(radii) // 10, 40 * len(samples)), (len(radii) + 1) // 2)
    return covariance(samples[:, radii.topk(count).indices])


def unexplained_covariance(kspace: Tensor, start: Tensor) -> Tensor | None:
    """The noise's, from what no smooth maps explain in the sampled centre of `(coils, *shape)`.

    The signal fills only a part of the space of patches, and the weakest directions hold noise
    alone. As in factor analysis, they are sought anew after each better guess at the whitening.
    `None` if there are too few coils or patches for that.
    """
    coils, region = len(kspace), centre(kspace, 96 if kspace.ndim < 4 else 16)
    side = (6 if coils < 7 else 4 if coils < 14 else 3) if kspace.ndim < 4 else 3
    sides = [min(side, (n + 1) // 2) for n in region.shape[1:]]
    rows, area = patches(region, sides), math.prod(sides)
    # Around DC the signal is so strong that even a slight model error would pass for noise.
    rows = rows[rows.norm(dim=1).argsort()[: len(rows) * 3 // 4]]
    signal = math.prod(side + 2 for side in sides)  # about how many directions it fills
    weakest = min(coils * area // 2, (coils * area - signal) * 3 // 4)
    if weakest < 2 * coils or len(rows) < 1.5 * coils * area:
        return None
    gram, found = covariance(rows.T), start
    for _ in range(3):
        white = torch.kron(power(found, -0.5).contiguous(), torch.eye(area).to(gram))
        energies, directions = torch.linalg.eigh(white @ gram @ white)
        null, energies = directions[:, :weakest], energies[:weakest].clamp(min=0)
        seen, held = (part.reshape(coils, -1) for part in (null, null * energies))
        scale = power(found, 0.5) @ power(seen @ seen.mH, -0.5, _FLOOR)
        found = scale @ (held @ seen.mH) @ scale.mH
    return found
