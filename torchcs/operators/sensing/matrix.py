"""Sensing by a dense matrix."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import generator, has_values, like, matvec, real_type
from ..base import LinearOperator, Shape
from ..spectrum import Spectrum, dense_spectrum, factorise

# Beyond this many entries in one matrix, factorising takes longer than iterating.
_LARGEST_FACTORISED = 2**25


class Matrix(LinearOperator):
    """A dense matrix, y = M vec(x), with x flattened by rows. It also serves for analysis.

    Args:
        matrix: `(..., m, n)`, real or complex. Leading axes give each batch item its own.
        shape: the shape of one signal, of n entries; `(n,)` by default.

    Shapes: `(..., *shape)` to `(..., m)`.

    Examples:
        >>> cs.Matrix(torch.ones(2, 6), shape=(2, 3))(torch.ones(2, 3))
        tensor([6., 6.])
    """

    def __init__(self, matrix: Any, shape: Sequence[int] | None = None) -> None:
        matrix = checks.coefficients("matrix", matrix, 2)
        rows, columns = matrix.shape[-2:]
        shape = (columns,) if shape is None else checks.shape("shape", shape)
        if math.prod(shape) != columns:
            raise ValueError(
                f"shape {shape} has {math.prod(shape)} entries, but matrix has {columns} columns"
            )
        super().__init__(shape, (rows,))
        self.matrix = matrix
        self.per_item = {"matrix": 2}

    def _matrix(self, x: Tensor) -> Tensor:
        if self.matrix.dtype == x.dtype:
            return self.matrix
        return self.cached(("cast", real_type(x.dtype)), lambda: like(self.matrix, x))

    def forward(self, x: Tensor) -> Tensor:
        return matvec(self._matrix(x), x.flatten(-self.ndim))

    def adjoint(self, y: Tensor) -> Tensor:
        return matvec(self._matrix(y).mT, y.conj()).conj_physical().unflatten(-1, self.ishape)

    def spectrum(self, x: Tensor) -> Spectrum | None:
        # Eigenvectors have no derivative where eigenvalues meet, so a learning matrix iterates.
        if self.learning or math.prod(self.matrix.shape[-2:]) > _LARGEST_FACTORISED:
            return None
        factors = self.cached(("factors", x.dtype), lambda: factorise(self.matrix, x))
        return dense_spectrum(*factors, self.ishape)

    def take(self, batch: Shape, index: Tensor | slice) -> Self:
        part = super().take(batch, index)
        if part is self or self.batch_shape != batch or not has_values(self.matrix):
            return part
        for key, (stamp, factors) in list(self._cache.items()):
            if isinstance(key, tuple) and key[0] == "factors" and stamp == self._stamp():
                taken = tuple(values.flatten(0, len(batch) - 1)[index] for values in factors)
                part._cache[key] = (part._stamp(), taken)
        return part


class Gaussian(Matrix):
    """A dense matrix of independent normal entries with variance 1 / m.

    Args:
        shape: the shape of one signal, of n entries.
        ratio: m / n.
        seed: fixes the matrix.

    Shapes: `(..., *shape)` to `(..., m)`.

    Examples:
        >>> cs.Gaussian((8, 8), ratio=0.5, seed=0).matrix.shape
        torch.Size([32, 64])
    """

    def __init__(self, shape: Sequence[int], ratio: float, seed: int | None = None) -> None:
        columns = math.prod(checks.shape("shape", shape))
        rows = checks.count(ratio, columns)
        instead = "use SpreadSpectrum, Scrambled or Block, which store no such matrix"
        checks.fits_in_memory(f"a dense {rows} x {columns} matrix", 4 * rows * columns, instead)
        matrix = torch.randn(rows, columns, generator=generator(seed, "gaussian"))
        super().__init__(matrix.div_(math.sqrt(rows)), shape)
