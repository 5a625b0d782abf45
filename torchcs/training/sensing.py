"""Families of sensing operators: called with an image shape, each draws one of its members."""

import math
from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks as checks
from .. import masks
from .._tensors import Module
from ..operators.base import LinearOperator
from ..operators.sensing.block import Block
from ..operators.sensing.fourier import Fourier, SpreadSpectrum
from ..operators.sensing.sense import SENSE


def uniform(low: float, high: float) -> float:
    """A draw from torch's generator, which Lightning seeds."""
    return low + (high - low) * float(torch.rand(()))


class RandomSpreadSpectrum(Module):
    """Fresh `SpreadSpectrum` operators with the given `ratio`."""

    def __init__(self, ratio: float = 0.2) -> None:
        super().__init__()
        self.ratio = checks.positive("ratio", ratio, most=1)

    def forward(self, shape: Sequence[int]) -> LinearOperator:
        return SpreadSpectrum(shape, self.ratio)


class RandomFourier(Module):
    """Fresh `Fourier` operators.

    Args:
        ratio: the least and the most of k-space to sample.
        kinds: any of "variable_density", "radial" and "cartesian"; repeat one to see it more.
    """

    def __init__(
        self,
        ratio: tuple[float, float] = (0.1, 0.35),
        kinds: Sequence[str] = ("variable_density", "radial", "cartesian"),
    ) -> None:
        super().__init__()
        self.ratio = tuple(checks.positive("ratio", r, most=1) for r in ratio)
        known = ("variable_density", "radial", "cartesian")
        self.kinds = [checks.choice("each of kinds", kind, known) for kind in kinds]

    def forward(self, shape: Sequence[int]) -> LinearOperator:
        kind, ratio = self.kinds[torch.randint(len(self.kinds), ())], uniform(*self.ratio)
        if kind == "radial":
            lines = max(round(1.1 * ratio * min(shape)), 1)
            return Fourier(masks.radial(shape, lines, symmetric=uniform(0, 1) < 0.7))
        if kind == "cartesian":
            center = max(round(ratio * shape[0] / 4), 1)
            return Fourier(masks.cartesian(shape, ratio, center=center, power=uniform(0, 2)))
        return Fourier(masks.variable_density(shape, ratio, power=uniform(1.5, 3.5)))


class RandomCoils(Module):
    """Fresh scanners: `SENSE` with random coils, or `Fourier` for one, under any Cartesian mask.

    Args:
        coils: the most coils.
        acceleration: the least and the most undersampling of lines; masks of points go further.
    """

    def __init__(self, coils: int = 6, acceleration: tuple[float, float] = (2.0, 6.0)) -> None:
        super().__init__()
        self.coils = checks.integer("coils", coils)
        self.acceleration = tuple(checks.positive("acceleration", a) for a in acceleration)

    def forward(self, shape: Sequence[int]) -> LinearOperator:
        fold = math.exp(uniform(*map(math.log, self.acceleration)))
        if self.coils == 1 or uniform(0, 1) < 0.25:
            return Fourier(random_mask(shape, fold, regular=False))
        coils = int(torch.randint(2, self.coils + 1, ()))
        return SENSE(random_mask(shape, fold, regular=True), random_maps(shape, coils))


def random_mask(shape: Sequence[int], fold: float, regular: bool) -> Tensor:
    """Lines along either axis, points or spokes, about `fold` times too few, with a full centre."""
    kind, centre = uniform(0, 1), uniform(0.04, 0.14)
    if kind < 0.3:
        side, ratio = max(round(centre * min(shape)), 1), 1 / (fold * uniform(1, 2.2))
        return masks.variable_density(shape, ratio, power=uniform(0, 3) ** 2 / 3, center=side)
    if kind < 0.3 + 0.25 * (not regular):
        return masks.radial(shape, max(round(0.8 * min(shape) / fold), 1))
    return random_lines(shape, fold, regular, across=uniform(0, 1) < 0.5)


def random_lines(shape: Sequence[int], fold: float, regular: bool, across: bool) -> Tensor:
    """Whole rows, or columns if `across`; evenly spaced half of the time, if that may be."""
    centre, shape = uniform(0.04, 0.14), tuple(shape[::-1] if across else shape)
    place = (torch.arange(shape[0]) - shape[0] // 2)[:, None].expand(shape)
    if regular and uniform(0, 1) < 0.5:
        mask = (place + int(uniform(0, 8))) % round(fold) == 0
    else:
        mask = masks.cartesian(shape, 0.85 / fold, power=uniform(0, 2))
    if uniform(0, 1) < 0.1:  # partial Fourier
        mask = mask & (place > -uniform(0.15, 0.35) * shape[0])
    mask = mask | (place.abs() <= centre * shape[0] / 2)
    return mask.T if across else mask


def random_maps(shape: Sequence[int], coils: int) -> Tensor:
    """Loops at uneven places around the object, each with a smooth phase of its own."""
    down, across = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    angles = 2 * math.pi * (torch.arange(coils) + torch.rand(coils) + torch.rand(())) / coils
    loops = torch.polar(0.8 + 0.8 * torch.rand(coils), angles)[:, None, None]
    distance = (torch.complex(across, down) - loops).abs()
    knots = uniform(0.2, 1.2) * torch.randn(1, coils, 3, 3)
    phase = F.interpolate(knots, tuple(shape), mode="bicubic", align_corners=True)[0]
    maps = torch.polar((distance**2 + uniform(0.1, 0.6)) ** -uniform(0.7, 1.5), phase)
    return maps / maps.norm(dim=0)


class RandomBlock(Module):
    """`Block` operators with Gaussian matrices, so that the network suits any such matrix.

    Args:
        side: the side of a block.
        ratio: measurements over pixels.
        pool: how many matrices to draw from. Each is factorised once and kept.
    """

    def __init__(self, side: int = 33, ratio: float = 0.25, pool: int = 32) -> None:
        super().__init__()
        self.side, self.pool = checks.integer("side", side), checks.integer("pool", pool)
        self.ratio, self.rows = ratio, checks.count(ratio, side**2)
        self._drawn: dict[tuple[int, ...], Block] = {}

    def forward(self, shape: Sequence[int]) -> LinearOperator:
        key = (int(torch.randint(self.pool, ())), *shape)
        if key not in self._drawn:
            with torch.inference_mode(False):
                random = torch.Generator().manual_seed(key[0])
                matrix = torch.randn(self.rows, self.side**2, generator=random) / self.side
                self._drawn[key] = Block(shape, matrix)
        return self._drawn[key]
