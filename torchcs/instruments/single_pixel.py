"""Single-pixel and block cameras."""

import math
from collections.abc import Sequence

from ..engine.solver import Solver
from ..io.arrays import ending
from ..io.recording import Recording
from ..operators.base import LinearOperator, Shape
from ..operators.sensing.block import Block
from ..operators.sensing.matrix import Gaussian, Matrix
from .base import Array, Instrument, Scan
from .solvers import for_pictures

_BLOCK_SIDE = 33  # of a matrix drawn at random, as in the literature


class SinglePixel(Instrument):
    """A camera that shows patterns: `(..., m)`, or `(..., rows, columns, m)` block by block.

    Args:
        matrix: the patterns, one a row.
        shape: the image's shape, where the data do not imply it.
        by_columns: a pattern's pixels are in MATLAB's order.
        blocks: whether the patterns cover square blocks or the whole image. By default blocks, if
            `shape` is larger than a pattern or the data have three axes.
        ratio: measurements over pixels, for the block matrix that a simulation draws.
        seed: fixes what is drawn at random.
        ndim: axes in one image: 3 for a volume.

    Examples:
        >>> camera = cs.instruments.SinglePixel(torch.rand(8, 16))
        >>> cs.reconstruct(torch.rand(2, 3, 8), camera).notes[0]
        '2 x 3 blocks of 4 x 4 pixels; else give `shape`'
    """

    matrix: Array | None = None
    shape: Sequence[int] | None = None
    by_columns: bool = False
    blocks: bool | None = None
    ratio: float | None = None
    seed: int = 0
    ndim: int = 2
    _patterns = ("matrix", "ratio")

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        shape = tuple(shape[-self.ndim :])
        if self.matrix is None and self.blocks is not False:
            return Block(shape, Gaussian((_BLOCK_SIDE,) * 2, self._ratio, self.seed).matrix)
        matrix = self._needs("matrix")
        blocks = math.prod(shape) != matrix.shape[-1] if self.blocks is None else self.blocks
        pattern = (math.isqrt(matrix.shape[-1]),) * 2 if blocks else shape
        if self.by_columns and matrix.shape[-1] == math.prod(pattern):
            backwards = range(len(pattern), 0, -1)
            matrix = matrix.unflatten(-1, pattern[::-1]).permute(0, *backwards).flatten(1)
        return Block(shape, matrix) if blocks else Matrix(matrix, shape)

    def prepare(self, recording: Recording) -> Scan:
        self._ignores("seed")
        y, shape, pixels = recording.data, self.shape, self._needs("matrix").shape[-1]
        side, file = math.isqrt(pixels), self._files["matrix"].path
        if file and ending(file) == ".mat" and not self.by_columns:
            recording.notes.append("a pattern's pixels taken row by row; else give `by_columns`")
        if shape is None and y.ndim >= 3 and self.blocks is not False:
            shape = y.shape[-3] * side, y.shape[-2] * side
            grid = f"{y.shape[-3]} x {y.shape[-2]} blocks of {side} x {side} pixels"
            recording.notes.append(f"{grid}; else give `shape`")
        elif shape is None and not self.blocks:
            shape = (side, side) if side**2 == pixels and self.ndim != 1 else (pixels,)
            recording.notes.append(f"a signal of shape {shape}; else give `shape`")
        return self._vectors(recording, self._shared(shape or self._needs("shape")))

    def solver(self, A: LinearOperator) -> Solver:
        # A real camera's patterns are a few percent off, and FISTA bears that better than SARA.
        return for_pictures(A, "fista" if A.ndim > 1 else "sara")

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        matrix = self._needs("matrix")
        if matrix.ndim > 2 or shape[-1] != len(matrix):
            return None
        return 1 if self.blocks is False or len(shape) < 3 else 3
