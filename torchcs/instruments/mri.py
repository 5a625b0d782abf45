"""Magnetic resonance imaging."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .. import calibration, masks, phantoms
from ..engine.solver import Solver
from ..io import bart
from ..io.arrays import ending, keys
from ..io.recording import Recording
from ..operators.base import LinearOperator, Shape
from ..operators.sensing.fourier import Fourier
from ..operators.sensing.nufft import NUFFT
from ..operators.sensing.sense import SENSE
from .axes import Axes
from .base import Array, Instrument, Scan
from .solvers import named


class MRI(Instrument):
    """Centred k-space, `(..., coils, *samples)` unless its format says otherwise, to images.

    Args:
        mask: what was sampled; by default where k-space is nonzero.
        maps: the coil maps; by default from the centre of k-space.
        trajectory: non-Cartesian sample positions, in cycles a pixel or from bart traj.
        shape: the image's shape, off the grid.
        coil_axis: the coils' axis, if not before the samples.
        coils: how many coils to simulate, or to compress to.
        lines: simulate this many radial lines.
        ratio: simulate this share of k-space.
        seed: fixes what is drawn at random.
        ndim: axes in one image: 3 for a volume.

    Examples:
        >>> scanner = cs.instruments.MRI(coils=4, ratio=0.8).operator((32, 32))
        >>> kspace = scanner(cs.phantoms.shepp_logan(32))
        >>> cs.reconstruct(kspace, cs.instruments.MRI(), sigma=0.01).x.shape
        torch.Size([32, 32])
    """

    mask: Array | None = None
    maps: Array | None = None
    trajectory: Array | None = None
    shape: Sequence[int] | None = None
    coil_axis: int | None = None
    coils: int | None = None
    lines: int | None = None
    ratio: float | None = None
    seed: int = 0
    ndim: int = 2
    _for_data = ("shape", "coil_axis")
    _patterns = ("trajectory", "mask", "lines", "ratio")

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        shape, maps = shape[-self.ndim :], self._maps()
        maps = phantoms.coil_maps(shape, self.coils) if maps is None and self.coils else maps
        if self.trajectory is not None:
            return NUFFT(shape, self._trajectory(shape), maps)
        if self.mask is not None:
            mask = self._needs("mask")
        elif self.lines:
            mask = masks.radial(shape, self.lines)
        else:
            mask = masks.variable_density(shape, self._ratio, self.seed)
        return Fourier(mask, len(shape)) if maps is None else SENSE(mask, maps, len(shape))

    def solver(self, A: LinearOperator) -> Solver:
        # Off the grid the errors are far from white, and a penalty bears that better than a bound.
        return named("admm" if isinstance(A, NUFFT) else "sara", A)

    def open(self, source: Any, key: str | None = None) -> Recording:
        recording = Recording(source, key)
        if recording.path and not recording.key and "kspace" in keys(recording.path):
            recording.key = "kspace"
        return recording

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        if self._files or self.coil_axis is not None:
            return None
        return self.ndim + self._has_coils(recording, len(shape), self.ndim)

    def prepare(self, recording: Recording) -> Scan:
        self._ignores("lines", "ratio", "seed", *["shape"] * (self.trajectory is None))
        A: Any = None
        if self.trajectory is not None:
            A = NUFFT(self._needs("shape"), self._trajectory(self._needs("shape")))
        y = self._arranged(recording, self.ndim if A is None else A.odim)
        maps, notes = self._maps(), recording.notes
        if A is None:
            by_bart = recording.from_bart and self.coil_axis is None
            ndim = _bart_space(recording.data) if by_bart else self.ndim
            A = Fourier(self._mask(y, ndim).to(y.device), ndim)
            y = y * A.sampled().unsqueeze(-ndim - 1)
        else:
            y, A = calibration.align_spokes(y, A.to(y.device))
        if maps is None and y.shape[-A.odim - 1] == 1:
            return Scan(y.squeeze(-A.odim - 1), A)
        if maps is None:
            y = calibration.compress_coils(y, self.coils, A.odim) if self.coils else y
            off_grid = isinstance(A, NUFFT)
            maps = (
                calibration.espirit_off_grid(y, A) if off_grid else calibration.espirit(y, A.ndim)
            )
            notes.append("coil maps from the centre of k-space; else give `maps`")
        if isinstance(A, NUFFT):
            return Scan(y, NUFFT(A.ishape, A.trajectory, maps.to(y.device)))
        return Scan(y, SENSE(A.mask, maps.to(y.device), A.ndim))

    def _has_coils(self, recording: Recording, axes: int, samples: int) -> bool:
        """fastMRI's single-coil files are `(slices, H, W)`."""
        fastmri = recording.key == "kspace" and ending(recording.path) in (".h5", ".hdf5")
        return axes > samples + fastmri and self.coils != 1

    def _arranged(self, recording: Recording, samples: int) -> Tensor:
        """`(..., coils, *samples)`."""
        y, coils = recording.data.to(recording.data.dtype.to_complex()), self.coil_axis
        if coils is None and recording.from_bart:
            return _from_bart(y)
        if coils is None and self._has_coils(recording, y.ndim, samples):
            coils = y.ndim - samples - 1
            recording.notes.append(f"{y.shape[coils]} coils on axis {coils}; else give `coil_axis`")
        names = [f"k{axis}" for axis in range(samples)]
        return Axes(y.ndim, *names, coil=coils).arrange(y, "coil", *names)

    def _mask(self, y: Tensor, ndim: int) -> Tensor:
        mask = calibration.sampling_mask(y, ndim) if self.mask is None else self._needs("mask")
        if mask.shape[-1] == y.shape[-1] and mask.ndim < ndim:
            mask = mask.expand(y.shape[-ndim:])
        if mask.shape[-ndim:] != y.shape[-ndim:]:
            raise ValueError(
                f"`mask` has shape {tuple(mask.shape)}, but k-space has {tuple(y.shape[-ndim:])}"
            )
        return mask

    def _maps(self) -> Any:
        bart = self.maps is not None and self._files["maps"].from_bart
        return _from_bart(self._files["maps"].data) if bart else self.maps

    def _trajectory(self, shape: Sequence[int]) -> Tensor:
        k = self._needs("trajectory")
        if self._files["trajectory"].from_bart and len(k) == 3 and not k.is_complex():
            return k[: len(shape)].movedim(0, -1) / torch.tensor(shape)  # BART counts grid steps
        return k


def _bart_space(array: Tensor) -> int:
    return sum(n > 1 for n in array.shape[: bart.COILS])


def _from_bart(array: Tensor) -> Tensor:
    """BART's `(x, y, z, coils, ...)` as `(..., coils, *shape)`."""
    array = array.reshape(*array.shape, *[1] * (4 - array.ndim))
    shape, batch = ([n for n in sizes if n > 1] for sizes in (array.shape[:3], array.shape[4:]))
    return array.movedim((3, 0, 1, 2), (-4, -3, -2, -1)).reshape(*batch, array.shape[3], *shape)
