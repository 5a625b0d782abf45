"""The instruments that need no calibration."""

import math
from collections.abc import Sequence

from torch import Tensor

from .. import _checks as checks
from .. import masks
from ..engine.solver import Solver
from ..io.headers import images_last
from ..io.recording import Recording
from ..operators.base import LinearOperator, Shape
from ..operators.sensing import blur, inpainting
from ..operators.sensing.fourier import SpreadSpectrum
from ..operators.sensing.matrix import Gaussian
from ..operators.sensing.scrambled import Scrambled
from .base import RATIO, Array, Instrument, Scan, on_its_grid, own_level, simplified
from .solvers import for_pictures


class Random(Instrument):
    """Random measurements, `(..., m)`, of which the options say everything.

    Args:
        kind: "spread-spectrum", "scrambled", "hadamard" or "gaussian".
        shape: the image's shape.
        ratio: measurements over pixels.
        seed: fixes what is drawn at random.
        ndim: axes in one image: 3 for a volume.
    """

    kind: str = "spread-spectrum"
    shape: Sequence[int] | None = None
    ratio: float = RATIO
    seed: int = 0
    ndim: int = 2

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        checks.choice("kind", self.kind, ("spread-spectrum", "scrambled", "hadamard", "gaussian"))
        options = shape[-self.ndim :], self.ratio, self.seed
        if self.kind in ("scrambled", "hadamard"):
            return Scrambled(*options, "dct" if self.kind == "scrambled" else self.kind)
        return Gaussian(*options) if self.kind == "gaussian" else SpreadSpectrum(*options)

    def prepare(self, recording: Recording) -> Scan:
        scan = self._vectors(recording, A := self._shared(self._needs("shape")))
        if self.seed == 0:
            recording.notes.append("patterns of seed 0; else give `seed`")
        if self.kind == "hadamard" and _is_of_zeros_and_ones(scan.y):
            recording.notes.append("patterns of zeros and ones, as all values are half the first")
            gain = math.prod(A.ishape or ()) ** -0.5
            scan.y = gain * (2 * scan.y - scan.y[..., :1])
            if own_level(recording) is not None:
                recording.sigma = 2 * gain * checks.nonnegative("sigma", recording.sigma)
        return scan

    def solver(self, A: LinearOperator) -> Solver:
        return for_pictures(A, "sara")

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        columns = len(shape) == 2 and shape[1] != self._shared(self._needs("shape")).oshape[0]
        return None if columns else 1


def _is_of_zeros_and_ones(y: Tensor) -> bool:
    """The first pattern lets all the light through. Then the others let half, or cancel."""
    if y.is_complex() or y.shape[-1] < 16:
        return False
    total, typical = y[..., 0].sum(), y[..., 1:].median(-1).values.sum()
    return bool(0.4 * total < typical < 0.6 * total)


class Blur(Instrument):
    """Blurred images, `(..., H, W)`, whose borders are taken to wrap around.

    Args:
        kernel: the point-spread function.
        ndim: axes in one image: 3 for a volume.
    """

    kernel: Array | None = None
    ndim: int = 2

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        return blur.Blur(shape[-self.ndim :], self._needs("kernel"))

    def prepare(self, recording: Recording) -> Scan:
        y, rest = on_its_grid(recording.data, recording.header, self.ndim)
        return self._scan(y, self._shared(y.shape), **rest)

    def solver(self, A: LinearOperator) -> Solver:
        return for_pictures(A, "tv")  # wavelets ring where the blur has removed all fine detail

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        return self.ndim if self._needs("kernel").ndim == self.ndim else None


class Inpainting(Instrument):
    """Images with missing pixels, `(..., H, W)`.

    Args:
        mask: nonzero where a pixel was seen; by default where the image is nonzero.
        ratio: the share of the pixels that a simulation keeps.
        seed: fixes what is drawn at random.
        ndim: axes in one image: 3 for a volume.
    """

    mask: Array | None = None
    ratio: float | None = None
    seed: int = 0
    ndim: int = 2
    _patterns = ("mask", "ratio")

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        if self.mask is not None:
            return inpainting.Inpainting(simplified(self._needs("mask")), self.ndim)
        mask = masks.random(shape[-self.ndim :], self._ratio, self.seed)
        return inpainting.Inpainting(mask, self.ndim)

    def prepare(self, recording: Recording) -> Scan:
        self._ignores("ratio", "seed")
        y, rest = on_its_grid(recording.data, recording.header, self.ndim)
        if self.mask is None:
            recording.notes.append("pixels that are zero taken to be missing; else give `mask`")
            return self._scan(y, inpainting.Inpainting(y != 0, self.ndim), **rest)
        mask = images_last(simplified(self._needs("mask")), rest["header"], self.ndim)
        return self._scan(y, inpainting.Inpainting(mask, self.ndim), **rest)

    def solver(self, A: LinearOperator) -> Solver:
        return for_pictures(A, "sara")

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        return self.ndim if self.mask is None or self._needs("mask").ndim == self.ndim else None
