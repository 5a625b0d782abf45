"""Snapshot video cameras."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from torch import Tensor

from .. import _checks as checks
from .. import masks
from ..calibration.snapshots import check_alignment
from ..engine.solver import Solver
from ..io.arrays import keys
from ..io.headers import SLICES, slices_on
from ..io.recording import Recording
from ..operators.base import LinearOperator, Shape
from ..operators.joint import Joint
from ..operators.sensing.cassi import CASSI
from .base import Array, Instrument, Scan
from .solvers import named


class Video(Instrument):
    """Coded snapshots, each the sum of some frames times their masks, to the frames in order.

    Snapshots are `(H, W)`, `(n, H, W)` or `(H, W, n)`. The frames come first or last, as in `mask`.

    Args:
        mask: one for each frame of a snapshot, first or last, binary or grey. By default the array
            called mask in the snapshots' file.
        seed: fixes the masks that a simulation draws.

    Examples:
        >>> camera = cs.instruments.Video(torch.rand(12, 16, 4))
        >>> cs.reconstruct(torch.ones(12, 16, 2), camera).x.shape
        torch.Size([12, 16, 8])
    """

    mask: Array | None = None
    seed: int = 0
    _header = SLICES
    _stacks = True

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        if len(shape) < 3:
            raise ValueError(f"a video needs (frames, H, W), got shape {tuple(shape)}")
        if self.mask is None:
            return _camera(masks.random(shape[-3:], 0.5, self.seed))
        return _camera(_frames_first(self._needs("mask"), tuple(shape[-2:]))[0])

    def _signal(self, recording: Recording) -> Tensor:
        """Frames, first or last, as `(snapshots, frames, H, W)`."""
        x = recording.data
        if self.mask is None or x.ndim != 3:
            return x
        mask, _, x = _arranged(self._needs("mask"), x)
        if len(x) % len(mask):
            raise ValueError(f"has {len(x)} frames, but `mask` takes {len(mask)} at a time")
        return x.unflatten(0, (-1, len(mask))).squeeze(0)

    def open(self, source: Any, key: str | None = None) -> Recording:
        recording = Recording(source, key)
        if not recording.key and "meas" in (names := _keys(recording.path)) and len(names) > 1:
            recording.key = "meas"
            recording.notes.append("snapshots from the array meas; else give `key`")
        return recording

    def prepare(self, recording: Recording) -> Scan:
        self._ignores("seed")
        if self.mask is None and "mask" in _keys(recording.path):
            recording.notes.append("masks from the array mask; else give `mask`")
            given = checks.finite("`mask`", Recording(recording.path, "mask").data)
        else:
            given = self._needs("mask")
        mask, last, y = _arranged(given, recording.data)
        check_alignment(y, mask.sum(0), lambda total: total)
        recording.notes.append(f"{len(mask)} frames a snapshot, on the {_END[last]} axis of `mask`")

        def finish(x: Tensor) -> Tensor:
            return x.flatten(0, 1).movedim(0, -1 if last else 0)

        return Scan(y, _camera(mask), finish=finish, header=slices_on(-3, -2) if last else None)

    def solver(self, A: LinearOperator) -> Solver:
        return named("low-rank", A)

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        return 2 if self.mask is not None and self._needs("mask").shape[1:] == shape[1:] else None


_END = "first", "last"


def _camera(mask: Tensor) -> LinearOperator:
    return Joint(CASSI(mask, len(mask), step=0, per_band=True), moving=True)


def _keys(path: Path | None) -> list[str]:
    return [] if path is None else list(keys(path))


def _frames_first(stack: Tensor, size: Shape) -> tuple[Tensor, bool]:
    """Masks of this size as `(frames, H, W)`, and whether the frames were last."""
    if stack.ndim != 3 or size not in (stack.shape[1:], stack.shape[:2]):
        raise ValueError(
            f"`mask` has shape {tuple(stack.shape)}, but needs a plane of {size} for each frame"
        )
    last = stack.shape[1:] != size
    return stack.movedim(2 * last, 0), last


def _arranged(mask: Tensor, images: Tensor) -> tuple[Tensor, bool, Tensor]:
    """The masks as for `_frames_first`, and the images as `(n, H, W)`."""
    if images.ndim not in (2, 3):
        raise ValueError(f"needs (H, W), (n, H, W) or (H, W, n), got shape {tuple(images.shape)}")
    ways = [images[None]] if images.ndim == 2 else [images, images.movedim(2, 0)]
    fitting = [way for way in ways if way.shape[1:] in (mask.shape[1:], mask.shape[:2])]
    images = min(fitting or ways, key=len)
    return *_frames_first(mask, tuple(images.shape[1:])), images
