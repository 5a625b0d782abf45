"""Magnetic resonance imaging."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from ... import _checks as checks
from ... import masks, phantoms
from ...engine.batching import Batcher
from ...engine.solver import Solver
from ...io import bart
from ...io.arrays import RAW, ending, keys
from ...io.headers import SLICES
from ...io.recording import Recording
from ...kernels import cores
from ...operators.base import LinearOperator, Shape
from ...operators.sensing.fourier import Fourier
from ...operators.sensing.nufft import NUFFT
from ...operators.sensing.sense import SENSE
from ..base import Array, Instrument, Scan, simplified
from ..solvers import named
from . import habits, layout, trajectories
from .kspace import KSpace
from .posing import pose


class MRI(Instrument):
    """K-space, as an array or in a scanner's file, to complex images.

    Args:
        mask: what was sampled; by default where k-space is nonzero.
        maps: the coil maps, in one or two sets; by default from the data.
        trajectory: non-Cartesian sample positions, for all items or for each.
        shape: the image's shape. On the grid, a smaller one crops and a larger one pads k-space.
        coil_axis: the coils' axis; by default the format's, or found from the data.
        coils: how many coils to simulate, or to compress to; 1 if there is no axis of coils.
        lines: keep, or simulate, this many radial lines.
        ratio: keep, or simulate, this share of k-space.
        seed: fixes what is drawn at random.
        ndim: axes in one image: 3 for a volume.
        time_axis: the axis of frames that are regularised together.
        noise: a noise scan, with an axis of coils, to whiten by.
        sets: 1 or 2 sets of maps; by default 2 where the object folds over.
        centered: whose origin is in the middle: both, kspace, image, or neither (a plain fft2).
        trajectory_units: cycles (to 0.5), nyquist (to 1), radians (to pi) or grid (to N / 2).

    Examples:
        >>> scanner = cs.instruments.MRI(coils=4, ratio=0.8).operator((32, 32))
        >>> kspace = scanner(cs.phantoms.shepp_logan(32))
        >>> cs.reconstruct(kspace, cs.instruments.MRI()).notes[0]
        '4 coils on axis 0; else give `coil_axis`'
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
    ndim: int | None = None
    time_axis: int | None = None
    noise: Array | None = None
    sets: int | None = None
    centered: str | None = None
    trajectory_units: str | None = None
    _for_data = ("shape", "coil_axis", "time_axis", "noise", "sets", "centered", "trajectory_units")
    _header = SLICES
    _patterns = ("trajectory", "mask", "lines", "ratio")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, most in (("coils", None), ("ndim", 3), ("sets", 2), ("lines", None)):
            if getattr(self, name) is not None:
                checks.integer(f"`{name}`", getattr(self, name), 1, most)
        if self.shape is not None:
            checks.shape("`shape`", self.shape)

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        shape, maps = shape[-(self.ndim or 2) :], self.maps
        if maps is not None and self._files["maps"]._from_bart:
            maps = bart.padded(self._files["maps"].data, 4).movedim(bart.COILS, 0)
            maps = maps.squeeze(tuple(range(1, maps.ndim)))
        maps = phantoms.coil_maps(shape, self.coils) if maps is None and self.coils else maps
        if self.trajectory is not None:
            k = trajectories.coordinates(self)
            k = k[0] if self._files["trajectory"]._from_bart and len(k) == 1 else k
            return NUFFT(
                shape, trajectories.in_cycles(k, tuple(shape), self.trajectory_units, []), maps
            )
        mask = self._drawn(shape) if self.mask is None else self._needs("mask")
        return Fourier(mask, len(shape)) if maps is None else SENSE(mask, maps, len(shape))

    def _drawn(self, shape: Sequence[int]) -> Tensor:
        if self.lines:
            return masks.radial(shape, self.lines)
        return masks.variable_density(shape, self._ratio, self.seed)

    def solver(self, A: LinearOperator) -> Solver:
        return named("fista", A)

    def open(self, source: Any, key: str | None = None) -> Recording:
        recording = super().open(source, key)
        if recording.path and not recording.key and ending(recording.path) not in RAW:
            names = keys(recording.path)
            recording.key = "kspace" if "kspace" in names else None
            used = {part.key for part in self._files.values() if part.path == recording.path}
            unused = [name for name in names if name not in (*used, "kspace")]
            if recording.key and unused and layout.fastmri_shape(recording) is None:
                recording.notes.append(f"{', '.join(unused)} not used; see `mask` and `maps`")
        return recording

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        varying = self._files.keys() - {"noise"} - ({"mask"} if self._one_mask(shape) else set())
        first = {0, -len(shape)} & {self.coil_axis, self.time_axis}
        if varying or first or len(shape) < (self.ndim or 2) + 1:
            return None
        if layout.fastmri_shape(recording) is not None:
            return len(shape) - 1
        return len(shape) - 1 if layout.is_a_stack(self, recording, shape) else None

    def _one_mask(self, shape: Shape) -> bool:
        return self.mask is not None and self._needs("mask").squeeze().ndim <= 2 < len(shape) - 1

    def prepare(self, recording: Recording) -> Scan:
        k = self._plain(recording)
        return pose([k], self.coils, self.sets, Batcher(None, k.y.device))[0]

    def _prepare_all(self, recordings: list[Recording], batcher: Batcher) -> list[Scan]:
        if type(self).prepare is not MRI.prepare:
            return super()._prepare_all(recordings, batcher)
        return pose(list(cores.spread(self._plain, recordings)), self.coils, self.sets, batcher)

    def _plain(self, recording: Recording) -> KSpace:
        k = layout.Layout(self, recording).kspace()
        _set_aside_bad_items(k, recording)
        if self.noise is not None:
            k.noise = self._noise_scan(k.coils)
        if k.noise is not None and not (k.noise.isfinite().all() and k.noise.any()):
            k.noise = None
        self._ignores(*["seed"] * (self.ratio is None), *["noise", "sets"] * (k.coils == 1))
        self._ignores(*["sets"] * (self.maps is not None or k.trajectory is not None))
        if k.trajectory is None:
            self._ignores("trajectory_units")
            self._on_the_grid(k)
        else:
            self._ignores("centered", "mask", "lines", "ratio")
            trajectories.align(k)
        return k

    def _on_the_grid(self, k: KSpace) -> None:
        seen = (k.y != 0).any(-k.samples - 1, keepdim=True)
        k.mask = seen if k.mask is None else seen * simplified(k.mask)
        habits.centre_origins(k, self.centered)
        if self.lines or self.ratio is not None:
            k.mask = k.mask * self._drawn(k.grid).to(k.y.device)
        if not k.mask.any():
            raise ValueError("`mask` keeps none of the samples that k-space has")
        k.y = k.y * (k.mask != 0)
        habits.complete_partial_fourier(k)
        habits.crop(k)
        habits.split_volume(k)
        habits.remove_padding(k)
        habits.centre_peak(k)
        habits.check_dc(k)

    def _noise_scan(self, coils: int) -> Tensor:
        noise = self._needs("noise")
        axes = [axis for axis, n in enumerate(noise.shape) if n == coils]
        if not axes or noise.numel() < 2 * coils**2 or not noise.any():
            raise ValueError(
                f"`noise` has shape {tuple(noise.shape)}, but needs an axis of {coils} coils and "
                f"{2 * coils} nonzero samples of each"
            )
        return noise.movedim(axes[0], 0).flatten(1)


def _set_aside_bad_items(k: KSpace, recording: Recording) -> None:
    """Empty those that are not finite, if there are others to save."""
    if k.y.sum().isfinite():
        return
    bad = ~k.y.isfinite().reshape(math.prod(k.batch), -1).all(1)
    if bad.all():
        checks.finite("k-space", k.y)
    if bad.any():
        k.y = torch.where(bad.view(*k.batch, *[1] * (k.samples + 2)), 0, k.y)
        first = (recording._rows.start if recording._rows else 0) * math.prod(k.batch[1:])
        places = ", ".join(str(first + place) for place in bad.nonzero()[:8, 0].tolist())
        recording.losses.append(f"left at zero, as they hold NaN or infinity: items {places}")
