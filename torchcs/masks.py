"""Boolean sampling masks. Those for k-space are centred: DC is at `n // 2`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from . import _checks as checks
from ._tensors import generator

__all__ = ["cartesian", "radial", "radial_trajectory", "random", "variable_density"]


def _draw(weights: Tensor, count: int, seed: int | None) -> Tensor:
    """`count` places without replacement, in proportion to `weights`; infinite ones for sure."""
    waits = torch.empty_like(weights).exponential_(generator=generator(seed, "mask"))
    chosen = (weights / waits.clamp(min=1e-300)).flatten().topk(count).indices
    mask = torch.zeros(weights.numel(), dtype=torch.bool)
    return mask.index_fill(0, chosen, True).view_as(weights)


def _frequencies(shape: tuple[int, ...]) -> tuple[Tensor, ...]:
    axes = [torch.arange(n, dtype=torch.float64) - n // 2 for n in shape]
    return torch.meshgrid(*axes, indexing="ij")


def random(shape: Sequence[int], ratio: float, seed: int | None = None) -> Tensor:
    """Exactly `round(ratio * N)` places, uniformly at random.

    Examples:
        >>> int(cs.masks.random((10, 10), 0.3, seed=0).sum())
        30
    """
    weights = torch.ones(checks.shape("shape", shape), dtype=torch.float64)
    return _draw(weights, checks.count(ratio, weights.numel()), seed)


def variable_density(
    shape: Sequence[int],
    ratio: float,
    seed: int | None = None,
    *,
    power: float = 3.0,
    center: int = 1,
    half_plane: bool = False,
) -> Tensor:
    """Exactly `round(ratio * N)` frequencies, the low ones more likely.

    They are drawn in turn, each in proportion to (0.02 + r)^-power, where r is the distance from
    DC over the Nyquist frequency.

    Args:
        shape: the size of k-space, with any number of axes.
        ratio: the fraction to sample.
        seed: fixes the draw.
        power: how fast the density falls; 0 is uniform.
        center: the side of the central square that is always sampled.
        half_plane: samples only one of each frequency and its mirror, which for a real image say
            the same.

    Examples:
        >>> mask = cs.masks.variable_density((64, 64), 0.25, seed=0, center=8)
        >>> int(mask.sum()), bool(mask[28:36, 28:36].all())
        (1024, True)
    """
    shape = checks.shape("shape", shape)
    count = checks.count(ratio, math.prod(shape))
    frequencies, center = _frequencies(shape), checks.integer("center", center, 0)
    radius = torch.stack([2 * k / n for k, n in zip(frequencies, shape)]).norm(dim=0)
    weights = (0.02 + radius) ** -checks.positive("power", power, zero=True, most=50)
    inside = [(k >= -(center // 2)) & (k < center - center // 2) for k in frequencies]
    weights[torch.stack(inside).all(0)] = torch.inf
    if half_plane:
        places = torch.arange(weights.numel()).view(shape)
        mirrors = places.flip(tuple(range(len(shape)))).roll(
            [1 - n % 2 for n in shape], tuple(range(len(shape)))
        )
        weights[places > mirrors] = 0
    least, most = int(weights.isinf().sum()), int((weights > 0).sum())
    if count < least:
        raise ValueError(f"center={center} takes {least} samples, but ratio={ratio} allows {count}")
    if count > most:
        raise ValueError(
            f"half_plane=True leaves {most} places, but ratio={ratio} asks for {count}"
        )
    return _draw(weights, count, seed)


def cartesian(
    shape: Sequence[int],
    ratio: float,
    seed: int | None = None,
    *,
    center: int = 1,
    power: float = 2.0,
) -> Tensor:
    """Exactly `round(ratio * H)` whole rows of k-space, chosen as by `variable_density`.

    Args:
        shape: `(H, W)`; the last axis is the readout.
        ratio: the fraction of rows.
        seed: fixes the draw.
        center: how many central rows are always sampled.
        power: how fast the density falls; 0 is uniform.

    Examples:
        >>> cs.masks.cartesian((8, 5), 0.5, seed=0).sum(0)
        tensor([4, 4, 4, 4, 4])
    """
    shape = checks.shape("shape", shape)
    if len(shape) < 2:
        raise ValueError(f"shape needs at least 2 axes, got {shape}")
    rows = variable_density(shape[:-1], ratio, seed, power=power, center=center)
    return rows.unsqueeze(-1).expand(shape).clone()


def radial(shape: Sequence[int], lines: int, *, symmetric: bool = True) -> Tensor:
    """`lines` lines through DC at equal angles, one sample for each step along the faster axis.

    Args:
        shape: `(H, W)`.
        lines: how many lines.
        symmetric: rounds to the nearest frequency, so each comes with its mirror. Otherwise the
            samples sit at half-integer positions and are floored, as in Nam et al. (2013). Many
            mirrors are then missed, so the mask says more about a real image.

    Examples:
        >>> int(cs.masks.radial((256, 256), 12, symmetric=False).sum())
        3032
    """
    height, width = checks.shape("shape", shape, 2)
    mask = torch.zeros(height, width, dtype=torch.bool)
    for line in range(checks.integer("lines", lines)):
        angle = math.pi * line / lines
        rise, run = height * math.sin(angle), width * math.cos(angle)
        flat = abs(rise) <= abs(run) * (1 + 1e-12)
        view, slope = (mask, rise / run) if flat else (mask.T, run / rise)
        steps = torch.arange(view.shape[1], dtype=torch.float64) - view.shape[1] // 2
        across = (slope * steps).round() if symmetric else (slope * (steps + 0.5)).floor()
        rows = (across.long() + view.shape[0] // 2) % view.shape[0]
        view[rows, torch.arange(view.shape[1])] = True
    return mask


def radial_trajectory(samples: int, spokes: int) -> Tensor:
    """Spokes through the origin at equal angles, for `NUFFT`: `(spokes, samples, 2)`.

    Examples:
        >>> cs.masks.radial_trajectory(4, spokes=1)[0, :, 1]
        tensor([-0.5000, -0.2500,  0.0000,  0.2500])
    """
    radii = (torch.arange(checks.integer("samples", samples)) - samples // 2) / samples
    angles = torch.arange(checks.integer("spokes", spokes))[:, None] * math.pi / spokes
    return torch.stack([radii * angles.sin(), radii * angles.cos()], -1)
