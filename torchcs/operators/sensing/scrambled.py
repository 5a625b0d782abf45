"""Sensing by a fast real transform of the shuffled pixels, as single-pixel cameras do."""

import functools
import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import generator, matvec
from ..base import LinearOperator
from ..spectrum import Spectrum
from .cosine import dct, inverse_dct


def _hadamard(x: Tensor, adjoint: bool) -> Tensor:
    """The Walsh-Hadamard transform over n's factors of two, times the DCT over the odd rest."""
    n = x.shape[-1]
    odd = n // (n & -n)
    x = (inverse_dct if adjoint else dct)(x.unflatten(-1, (-1, odd))).flatten(-2) if odd > 1 else x
    two, stride = x.real.new_tensor([[1, 1], [1, -1]]) / math.sqrt(2), odd
    while stride < n:  # up to five butterflies at once, as one small matrix
        size = min(32, n // stride)
        matrix = functools.reduce(torch.kron, [two] * (size.bit_length() - 1))
        x = matvec(matrix, x.unflatten(-1, (-1, size, stride)).mT).mT.flatten(-3)
        stride *= size
    return x


class Scrambled(LinearOperator):
    """Shuffle the pixels, apply an orthonormal transform, keep random rows: A A^H = I.

    The first row, the mean, is always kept.

    Args:
        shape: the shape of one signal, of N entries.
        ratio: measurements over N.
        seed: fixes the shuffle and the rows.
        transform: "dct" or "hadamard". Hadamard patterns are +-1 / sqrt(N) if N is a power of two;
            any odd factor of N gets a DCT.

    Shapes: `(..., *shape)` to `(..., M)`.

    Examples:
        >>> cs.Scrambled((4, 4), 0.25, seed=0, transform="hadamard")(torch.ones(4, 4)).round()
        tensor([4., 0., 0., 0.])
    """

    def __init__(
        self, shape: Sequence[int], ratio: float, seed: int | None = None, transform: str = "dct"
    ) -> None:
        size, random = math.prod(checks.shape("shape", shape)), generator(seed, "scrambled")
        count = checks.count(ratio, size)
        super().__init__(shape, (count,))
        self.ratio = ratio
        self.transform = checks.choice("transform", transform, ("dct", "hadamard"))
        self.order = torch.randperm(size, generator=random)
        others = 1 + torch.randperm(size - 1, generator=random)[: count - 1].sort().values
        self.rows = torch.cat([others.new_zeros(1), others])

    def forward(self, x: Tensor) -> Tensor:
        x = x.flatten(-self.ndim).index_select(-1, self.order)
        return (dct(x) if self.transform == "dct" else _hadamard(x, False)).index_select(
            -1, self.rows
        )

    def adjoint(self, y: Tensor) -> Tensor:
        zeros = y.new_zeros(*y.shape[:-1], len(self.order))
        c = zeros.index_add(-1, self.rows, y)
        x = inverse_dct(c) if self.transform == "dct" else _hadamard(c, True)
        return zeros.index_add(-1, self.order, x).unflatten(-1, self.ishape)

    def spectrum(self, x: Tensor) -> Spectrum:
        return Spectrum(x.real.new_ones(1), self.forward, self.adjoint)
