"""Making noise white: by a weight for each measurement, or by a mixture of the coils."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import complex_type, divide, each, last_axes, like, squared
from ..operators.base import LinearOperator
from ..operators.weighted import Weighted
from .centre import Regions, centres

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
    """New coils, each a row of `matrix` times the old ones along `axis`.

    The leading axes of `matrix`, if any, are the first ones of `x`.
    """
    x, axis = x.to(complex_type(x.dtype)), axis % x.ndim
    matrix = matrix.to(x).reshape(
        *matrix.shape[:-2], *[1] * (axis + 2 - matrix.ndim), *matrix.shape[-2:]
    )
    return (matrix @ x.flatten(axis + 1)).unflatten(-1, x.shape[axis + 1 :])


def power(matrices: Tensor, exponent: float, floor: float = 1e-9) -> Tensor:
    """Of Hermitian matrices, with eigenvalues raised to at least `floor` times their mean."""
    values, vectors = torch.linalg.eigh(matrices)
    values = values.maximum(floor * values.mean(-1, keepdim=True)).clamp(min=1e-30)
    return (vectors * values.unsqueeze(-2) ** exponent) @ vectors.mH


def covariance(samples: Tensor, count: Tensor | None = None) -> Tensor:
    """Of `(..., coils, n)`, in double precision; of the first `count` samples of each item."""
    samples = samples.to(torch.complex128)
    if count is None:
        return samples @ samples.mH / samples.shape[-1]
    count = each(count, samples)
    samples = samples * (torch.arange(samples.shape[-1], device=samples.device) < count)
    return samples @ samples.mH / count


def variance(covariance: Tensor) -> Tensor:
    """The coils' mean, `(..., 1, 1)`: the noise's power after `whitener`."""
    return covariance.diagonal(0, -2, -1).real.mean(-1)[..., None, None]


def whitener(covariance: Tensor) -> Tensor:
    """The matrices that make the noise white, and keep its `variance`."""
    eye, level = torch.eye(covariance.shape[-1], device=covariance.device), variance(covariance)
    return power(torch.where(level > 0, divide(covariance, level), eye), -0.5, _FLOOR)


def outer_covariance(samples: Tensor, radii: Tensor) -> Tensor:
    """Of the outermost measured ones of `(items, coils, n)`: noise, and some signal too."""
    coils, n = samples.shape[1:]
    measured = (samples != 0).any(1)
    total = measured.sum(1)
    count = (total // 10).clamp(min=40 * coils).minimum((total + 1) // 2)
    # Whole numbers without ties, so that every device chooses the same samples.
    ranks = (radii * 2**20).round().long() * n + torch.arange(1, n + 1, device=radii.device)
    chosen = (ranks * measured).topk(int(count.max())).indices
    return covariance(samples.gather(2, chosen[:, None].expand(-1, coils, -1)), count)


def unexplained_covariance(kspace: Tensor, start: Tensor) -> Tensor:
    """The noise's, from what no smooth maps explain in the centre of `(items, coils, *shape)`.

    The signal fills only a part of the space of patches, and the weakest directions hold noise
    alone. An item with too few coils or patches for that keeps its `start`.
    """
    coils, volume = kspace.shape[1], kspace.ndim > 4
    regions, found = centres(kspace, 16 if volume else 96), start.clone()
    side = 3 if volume or coils > 13 else 4 if coils > 6 else 6
    all_sides = np.minimum(side, (regions.sides + 1) // 2)
    # Around DC the signal is so strong that even a slight model error would pass for noise.
    counts = (regions.sides - all_sides + 1).prod(1) * 3 // 4
    for sides in np.unique(all_sides, axis=0):
        size, signal = coils * sides.prod(), (sides + 2).prod()  # directions, and about its share
        weakest = int(min(size // 2, (size - signal) * 3 // 4))
        (items,) = ((all_sides == sides).all(1) & (counts >= 1.5 * size)).nonzero()
        if weakest < 2 * coils or not len(items):
            continue
        index = regions.on_device(items)
        rows, real = Regions(regions.data[index], regions.sides[items]).patches(all_sides[items])
        order = torch.where(real, squared(rows).sum(2), torch.inf).argsort(dim=1)
        faintest = rows.gather(1, order[:, : counts[items].max(), None].expand(-1, -1, size))
        gram = covariance(faintest.mT, regions.on_device(counts[items]))
        found[index] = _in_weakest(gram, start[index], weakest)
    return found


def _in_weakest(gram: Tensor, found: Tensor, count: int) -> Tensor:
    """As in factor analysis, the directions are sought anew after each guess at the whitening."""
    by_coil = *found.shape[:2], -1
    for _ in range(3):
        white = power(found, -0.5)
        half = (white @ gram.reshape(by_coil)).view_as(gram).mH
        energies, directions = torch.linalg.eigh((white @ half.reshape(by_coil)).view_as(gram))
        null, energies = directions[..., :count], energies[:, None, :count].clamp(min=0)
        seen, held = (part.reshape(by_coil) for part in (null, null * energies))
        scale = power(found, 0.5) @ power(seen @ seen.mH, -0.5, _FLOOR)
        found = scale @ (held @ seen.mH) @ scale.mH
    return found
