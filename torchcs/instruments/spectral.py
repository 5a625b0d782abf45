"""Snapshot spectral cameras."""

from collections.abc import Sequence

from .. import masks
from ..engine.solver import Solver
from ..io.recording import Recording
from ..operators.base import LinearOperator, Shape
from ..operators.sensing.cassi import CASSI
from .base import Array, Instrument, Scan
from .solvers import named


class Spectral(Instrument):
    """A CASSI snapshot `(..., H, W + step * (bands - 1))`, to its cube `(..., bands, H, W)`.

    Args:
        mask: the coded aperture `(H, W)`, binary or grey.
        step: the shift between bands, in pixels.
        shape: the cube's shape, where the widths do not imply it.
        seed: fixes the mask that a simulation draws.

    Examples:
        >>> camera = cs.instruments.Spectral(torch.rand(8, 8), step=2)
        >>> cs.reconstruct(torch.ones(8, 12), camera).x.shape
        torch.Size([3, 8, 8])
    """

    mask: Array | None = None
    step: int = 1
    shape: Sequence[int] | None = None
    seed: int = 0

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        if len(shape) < 3:
            raise ValueError(f"CASSI needs a cube (bands, H, W), got shape {tuple(shape)}")
        if self.mask is None:
            return CASSI(masks.random(shape[-2:], 0.5, self.seed), shape[-3], self.step)
        return CASSI(self._needs("mask"), shape[-3], self.step)

    def prepare(self, recording: Recording) -> Scan:
        y, shape = recording.data, self.shape
        if shape is None:
            height, width = self._needs("mask").shape[-2:]
            shape = max((y.shape[-1] - width) // max(self.step, 1), 0) + 1, height, width
            recording.notes.append(f"{shape[0]} bands, from the widths and a `step` of {self.step}")
        return self._scan(y, self._shared(shape))

    def solver(self, A: LinearOperator) -> Solver:
        return named("band-tv", A)

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        return 2 if self.mask is None or self._needs("mask").ndim == 2 else None
