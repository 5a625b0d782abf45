"""Parallel-beam tomography."""

import math
from collections.abc import Sequence

from ..io.recording import Recording
from ..operators.base import LinearOperator, Shape
from ..operators.sensing.radon import Radon
from .axes import Axes
from .base import Array, Instrument, Scan


class Tomography(Instrument):
    """Sinograms of line integrals, `(..., detectors, angles)`, to their slices.

    Args:
        angles: a count, or an array of degrees; by default spread evenly over 180.
        circle: the detector spans the image's side, not its diagonal.
        shape: the image's shape, if it is not the square that the detector spans.

    Examples:
        >>> cs.reconstruct(torch.ones(12, 5), cs.instruments.Tomography(circle=True)).x.shape
        torch.Size([12, 12])
    """

    angles: Array | int | None = None
    circle: bool = False
    shape: Sequence[int] | None = None

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        angles = self._needs("angles")
        return Radon(
            shape[-2:], angles if isinstance(angles, int) else angles.flatten(), self.circle
        )

    def prepare(self, recording: Recording) -> Scan:
        axes = Axes(recording.data.ndim, "detectors", "angles")
        y, shape = axes.arrange(recording.data, "detectors", "angles"), self.shape
        if shape is None:
            shape = (y.shape[-2] if self.circle else math.floor(y.shape[-2] / math.sqrt(2)),) * 2
            recording.notes.append(f"slices of {shape[0]} x {shape[1]}; see `circle` and `shape`")
        if self.angles is not None:
            return self._scan(y, self._shared(shape))
        recording.notes.append(f"{y.shape[-1]} angles over 180 degrees; else give `angles`")
        return self._scan(y, Radon(shape[-2:], y.shape[-1], self.circle))

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        return 2
