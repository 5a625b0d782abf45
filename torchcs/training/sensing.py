"""Families of sensing operators: called with an image shape, each draws one of its members."""

from collections.abc import Sequence

import torch
from torch import nn

from .. import _checks as checks
from .. import masks
from ..operators.base import LinearOperator
from ..operators.sensing.block import Block
from ..operators.sensing.fourier import Fourier, SpreadSpectrum


def uniform(low: float, high: float) -> float:
    """A draw from torch's generator, which Lightning seeds."""
    return low + (high - low) * float(torch.rand(()))


class RandomSpreadSpectrum(nn.Module):
    """Fresh `SpreadSpectrum` operators with the given `ratio`."""

    def __init__(self, ratio: float = 0.2) -> None:
        super().__init__()
        self.ratio = checks.positive("ratio", ratio, most=1)

    def forward(self, shape: Sequence[int]) -> LinearOperator:
        return SpreadSpectrum(shape, self.ratio)


class RandomFourier(nn.Module):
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


class RandomBlock(nn.Module):
    """`Block` operators with Gaussian matrices, so that the network suits any such matrix.

    Args:
        side: the side of a block.
        ratio: measurements over pixels.
        pool: how many matrices to draw from. Each is factorised once and kept.
    """

    def __init__(self, side: int = 33, ratio: float = 0.25, pool: int = 32) -> None:
        super().__init__()
        self.side, self.pool = checks.integer("side", side), checks.integer("pool", pool)
        self.rows = checks.count(ratio, side**2)
        self._drawn: dict[tuple[int, ...], Block] = {}

    def forward(self, shape: Sequence[int]) -> LinearOperator:
        key = (int(torch.randint(self.pool, ())), *shape)
        if key not in self._drawn:
            with torch.inference_mode(False):
                random = torch.Generator().manual_seed(key[0])
                matrix = torch.randn(self.rows, self.side**2, generator=random) / self.side
                self._drawn[key] = Block(shape, matrix)
        return self._drawn[key]
