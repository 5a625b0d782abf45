"""Snapshot spectral cameras."""

from collections.abc import Sequence
from typing import Any

import torch

from .. import masks
from ..calibration.snapshots import check_alignment, dark_level, relative_weights
from ..engine.solver import Solver
from ..io.recording import Recording
from ..operators.base import LinearOperator, Shape
from ..operators.sensing.cassi import CASSI
from .base import Array, Instrument, Scan, own_level
from .solvers import named


class Spectral(Instrument):
    """A CASSI snapshot `(..., H, W + step * (bands - 1))`, to its cube `(..., bands, H, W)`.

    Args:
        mask: the coded aperture `(H, W)`, binary or grey; or one for each band, first or last,
            sheared or not.
        step: the shift between bands, in pixels.
        shape: the cube's shape, where the widths do not imply it.
        darks: frames taken without light, or their level. By default read off the shaded pixels.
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
    darks: Array | None = None
    _stacks = True
    _for_data = ("shape", "darks")

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        if len(shape) < 3:
            raise ValueError(f"CASSI needs a cube (bands, H, W), got shape {tuple(shape)}")
        if self.mask is None:
            return CASSI(masks.random(shape[-2:], 0.5, self.seed), shape[-3], self.step)
        mask = self._needs("mask")
        if mask.ndim == 3 and shape[-3] in (len(mask), mask.shape[-1]):
            return self._per_band([], shape[-3])
        return CASSI(mask, shape[-3], self.step)

    def _per_band(
        self, notes: list[str], bands: int | None, snapshot: Shape | None = None
    ) -> CASSI:
        mask, step = self._needs("mask"), self.step
        fits = []
        for axis, stack in ((axis, mask.movedim(axis, 0)) for axis in (0, 2)):
            count, height, width = stack.shape
            shapes = None, (height, width), (height, width + step * (count - 1))
            fits += [(axis, stack)] if bands in (None, count) and snapshot in shapes else []
        if not fits:
            raise ValueError(
                f"`mask` has shape {tuple(mask.shape)}, which is not one for each band of a "
                f"snapshot of {snapshot} at a `step` of {step}"
            )
        axis, stack = min(fits, key=lambda fit: len(fit[1]))
        width = stack.shape[2] - step * (len(stack) - 1)
        notes.append(f"{len(stack)} bands, each with its own `mask` along axis {axis}")
        if step and width > 0:
            own = torch.stack([m[:, step * b : step * b + width] for b, m in enumerate(stack)])
            empty_outside = own.count_nonzero() == stack.count_nonzero()
            if snapshot == stack.shape[1:] and not empty_outside:
                raise ValueError(
                    f"`mask` is as wide as the snapshot, but not sheared by a `step` of {step}"
                )
            stack = (
                own
                if (empty_outside if snapshot is None else snapshot == stack.shape[1:])
                else stack
            )
        return CASSI(stack, len(stack), step, per_band=True)

    def prepare(self, recording: Recording) -> Scan:
        scan = self._as_given(recording)
        A: Any = scan.A
        y = light = scan.y.to(A.mask.device)
        if self.darks is not None:
            dark = self._needs("darks").squeeze()
            dark = dark.mean(0) if dark.shape[1:] == A.oshape else dark
            if dark.shape not in ((), A.oshape):
                raise ValueError(f"`darks` has shape {tuple(dark.shape)}, not the snapshot's")
            y = y - dark.to(y) * (self._files["darks"].white / recording.white)
        if y.is_complex() or A.mask.is_complex() or not y.isfinite().all():
            return Scan(y, A)
        white = y.new_ones(A.ishape)
        check_alignment(y, A.mask.to(y), lambda mask: A.replace(mask=mask)(white))
        real = torch.tensor(self.darks is not None, device=y.device)
        if self.darks is None:
            level = dark_level(y, A(white))
            y, real = y - level, level > 0
            found = (
                f"dark level of {level.max():.3g} removed" if real.any() else "no dark level seen"
            )
            recording.notes.append(f"{found}; else give `darks`")
        # Only a real camera has a dark level, and its mask is never quite the one on file.
        if own_level(recording) is not None or not real.any():
            return Scan(y, A)
        recording.notes.append("errors taken to grow with the light; else give `sigma`")
        weights = torch.where(real, relative_weights(light), 1)
        # A weight for each pixel of the detector is one more mask, so the solves stay exact.
        return Scan(y * weights, CASSI(A.H(weights), A.bands, A.step, per_band=True))

    def _as_given(self, recording: Recording) -> Scan:
        y, shape = recording.data, self.shape
        mask = torch.ones(1, 1) if self.mask is None and shape else self._needs("mask")
        if y.ndim < 2:
            raise ValueError(f"a snapshot needs 2 axes, got shape {tuple(y.shape)}")
        for_each_snapshot = mask.ndim > 2 and self.step and mask.shape[:-1] == y.shape[:-1]
        if mask.ndim == 3 and not for_each_snapshot:
            bands = shape[-3] if shape else None
            return self._scan(y, self._per_band(recording.notes, bands, tuple(y.shape[-2:])))
        if shape is None:
            height, width = mask.shape[-2:]
            if not self.step:
                raise ValueError("at a `step` of 0, `mask` needs one plane for each band")
            shape = max((y.shape[-1] - width) // self.step, 0) + 1, height, width
            recording.notes.append(f"{shape[0]} bands, from the widths and a `step` of {self.step}")
        A = self._shared(shape) if mask.ndim == 2 else CASSI(mask, shape[-3], self.step)
        return self._scan(y, A)

    def solver(self, A: LinearOperator) -> Solver:
        return named("low-rank", A)

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        return 2 if self.mask is None or self._needs("mask").ndim == 2 else None
