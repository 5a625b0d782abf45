"""Making noise white: by a weight for each measurement, or by a mixture of the coils."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, last_axes, like
from ..operators.base import LinearOperator
from ..operators.weighted import Weighted
from .centre import centre, patches

_FLOOR = 0.05  # of the mean variance: a quieter combination is not trusted more than this


def whiten(
    y: Any, A: LinearOperator, weights: Any = None, covariance: Any = None
) -> tuple[Tensor, LinearOperator]:
    """The same problem with white noise, for any solver: W y and W A.

    W keeps the noise's overall size, so `sigma` is in the units of `y`: the deviation of a
    measurement of mean weight, or the root of the coils' mean variance.

    Args:
        y, A: the measurements `(..., *A.oshape)` and their operator.
        weights: one over each measurement's variance, up to a factor; it broadcasts against `y`.
            Zero leaves a measurement out, whatever its value.
        covariance: of the noise in the coils of a `SENSE` or `NUFFT`, `(coils, coils)`.

    Examples:
        >>> A, y = cs.Matrix(torch.ones(2, 1)), torch.tensor([1.0, 5.0])
        >>> cs.Lasso(None)(*cs.calibration.whiten(y, A, weights=[3.0, 1.0])).round()
        tensor([2.])
    """
    checks.instance("A", A, LinearOperator, "cs.Radon(shape, angles)")
    y = A.check(y, adjoint=True)
    if covariance is not None:
        matrix, maps = checks.coefficients("covariance", covariance, 2), getattr(A, "maps", None)
        if maps is None or matrix.shape != (y.shape[-A.odim],) * 2:
            raise ValueError(
                f"covariance has shape {tuple(matrix.shape)}, but needs a row and a column for "
                "each coil of an operator with maps"
            )
        white = whitener(matrix.to(y.device, torch.complex128))
        coils = -getattr(A, "spatial", A.ndim) - 1
        y, A = mixed(white, y, -A.odim), A.replace(maps=mixed(white, maps, coils))
    if weights is not None:
        weights = like(checks.nonnegative("weights", weights), y).to(y.device)
        if weights.ndim > y.ndim or any(
            n not in (1, m) for n, m in zip(weights.shape[::-1], y.shape[::-1])
        ):
            raise ValueError(f"weights has shape {tuple(weights.shape)}, but y {tuple(y.shape)}")
        weights = weights.expand(*weights.shape[: -A.odim], *y.shape[-A.odim :])
        total, count = (v.sum(last_axes(A.odim), keepdim=True) for v in (weights, weights > 0))
        factors = (divide(weights, total) * count).sqrt()
        y, A = torch.where(factors > 0, factors * y, 0), Weighted(A, factors)
    return y, A


def mixed(matrix: Tensor, x: Tensor, axis: int) -> Tensor:
    """New coils, each a row of `matrix` times the old ones along `axis`."""
    x = x.to(x.dtype.to_complex())
    return (x.movedim(axis, -1) @ matrix.to(x).T).movedim(-1, axis)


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
