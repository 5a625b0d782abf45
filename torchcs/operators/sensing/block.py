"""Sensing block by block."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _checks as checks
from ..._tensors import like, matvec, real_type, restrict
from ..base import LinearOperator
from ..spectrum import Spectrum, factorise
from .cosine import dct

_POWER_LAW = 1.3  # a photograph's power falls about as the squared frequency to this exponent


def colour(rows: Tensor, exponent: float) -> Tensor:
    """Filter each row, a flattened square block, by (squared frequency)^-exponent."""
    side = math.isqrt(rows.shape[-1])
    basis = dct(torch.eye(side, dtype=rows.real.dtype, device=rows.device)).to(rows.dtype)
    angles = torch.arange(side, dtype=rows.real.dtype, device=rows.device) * math.pi / side
    frequency = 2 - 2 * angles.cos()
    gain = (frequency[:, None] + frequency + 5 / side**2) ** -exponent
    cosines = basis.T @ rows.unflatten(-1, (side, side)) @ basis
    return (basis @ (gain * cosines) @ basis.T).flatten(-2)


class Block(LinearOperator):
    """One matrix on each square block: y[i, j] = M vec(block(i, j)), flattened by rows.

    Blocks that overhang the bottom or right edge are padded with zeros.

    Args:
        shape: `(H, W)`.
        matrix: `(m, b * b)` for blocks of side b.

    Shapes: `(..., H, W)` to `(..., ceil(H / b), ceil(W / b), m)`.

    Examples:
        >>> cs.Block((2, 3), torch.ones(1, 4))(torch.ones(2, 3)).flatten()
        tensor([4., 2.])
    """

    def __init__(self, shape: Sequence[int], matrix: Any) -> None:
        shape, matrix = checks.shape("shape", shape, 2), checks.coefficients("matrix", matrix, 2)
        side = math.isqrt(matrix.shape[-1])
        if matrix.ndim != 2 or side**2 != matrix.shape[-1]:
            raise ValueError(
                f"matrix must be (m, b * b) for b x b blocks, got {tuple(matrix.shape)}"
            )
        super().__init__(shape, (*(math.ceil(n / side) for n in shape), len(matrix)))
        self.matrix, self.side, self.orthonormal = matrix, side, False

    def blocks(self, x: Tensor) -> Tensor:
        """`(..., H, W)` to `(..., rows, columns, b * b)`."""
        x = F.pad(x, (0, -x.shape[-1] % self.side, 0, -x.shape[-2] % self.side))
        x = x.unflatten(-1, (-1, self.side)).unflatten(-3, (-1, self.side))
        return x.transpose(-3, -2).flatten(-2)

    def image(self, blocks: Tensor) -> Tensor:
        """The adjoint of `blocks`."""
        x = blocks.unflatten(-1, (self.side, self.side)).transpose(-3, -2)
        return x.flatten(-2).flatten(-3, -2)[..., : self.ishape[0], : self.ishape[1]]

    def forward(self, x: Tensor) -> Tensor:
        return matvec(self.matrix, self.blocks(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.image(matvec(self.matrix.mH, y))

    def _kinds(self) -> list[list[tuple[slice, slice, int, int]]]:
        """The whole blocks and those on the edges: their rows, columns, height and width."""

        def along(n: int) -> list[tuple[slice, int]]:
            whole, rest = divmod(n, self.side)
            return [(slice(whole), self.side)] * (whole > 0) + [(slice(whole, None), rest)] * (
                rest > 0
            )

        spans = list(map(along, self.ishape))
        return [[(rows, columns, h, w) for columns, w in spans[1]] for rows, h in spans[0]]

    def _per_kind(self, action: Callable[[slice, slice, int, int], Tensor]) -> Tensor:
        return torch.cat(
            [torch.cat([action(*kind) for kind in row], -2) for row in self._kinds()], -3
        )

    def _cropped(self, h: int, w: int, x: Tensor) -> Tensor:
        """The matrix as a block of which only `h` x `w` pixels are inside the image sees it."""
        inside = F.pad(x.real.new_ones(h, w), (0, self.side - w, 0, self.side - h))
        return like(self.matrix, x) * inside.flatten()

    def _for_each_size(
        self, key: Any, make: Callable[[int, int], Any]
    ) -> dict[tuple[int, int], Any]:
        return self.cached(key, lambda: {k[2:]: make(*k[2:]) for row in self._kinds() for k in row})

    def first_guess(self, y: Tensor) -> Tensor:
        """The linear estimate of least error for blocks with a photograph's power spectrum."""

        def estimator(h: int, w: int) -> Tensor:
            # In double precision once and for all; a matrix that learns cannot afford it.
            single = self.learning or y.device.type == "mps"
            exact = y if single else y.real.new_zeros((), dtype=torch.float64)
            matrix = self._cropped(h, w, exact)
            coloured = colour(matrix, _POWER_LAW)
            gram = coloured @ matrix.mH
            ridge = 1e-7 * gram.diagonal().real.amax() * torch.eye(len(gram), device=y.device)
            return like(torch.linalg.solve(gram + ridge, coloured).mH, y)

        estimators = self._for_each_size(("guess", real_type(y.dtype)), estimator)
        return self.image(
            self._per_kind(lambda i, j, h, w: matvec(estimators[h, w], y[..., i, j, :]))
        )

    def spectrum(self, x: Tensor) -> Spectrum | None:
        if self.learning:
            # Eigenvectors have no derivative where eigenvalues meet; orthonormal rows need none.
            whole = all(n % self.side == 0 for n in self.ishape)
            known = self.orthonormal and whole and not self.matrix.is_complex()
            return Spectrum(x.real.new_ones(1), self.forward, self.adjoint) if known else None
        factors = self._for_each_size(x.dtype, lambda h, w: factorise(self._cropped(h, w, x), x))

        def to(x: Tensor) -> Tensor:
            blocks = self.blocks(x)
            return self._per_kind(lambda i, j, h, w: matvec(factors[h, w][1], blocks[..., i, j, :]))

        def back(c: Tensor) -> Tensor:
            blocks = self._per_kind(lambda i, j, h, w: matvec(factors[h, w][1].mH, c[..., i, j, :]))
            return restrict(self.image(blocks), x)

        grid = x.real.new_ones(*self.oshape[:2], 1)
        return Spectrum(self._per_kind(lambda i, j, h, w: grid[i, j] * factors[h, w][0]), to, back)
