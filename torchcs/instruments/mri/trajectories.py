"""Non-Cartesian trajectories: their layout and their units."""

import itertools
import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ... import _checks as checks
from ...calibration import align_spokes
from ...operators.base import Shape
from ...operators.sensing.nufft import NUFFT
from .kspace import KSpace

_EDGES = {"cycles": 0.5, "nyquist": 1.0, "radians": math.pi}  # of k-space; N / 2 for "grid"


def coordinates(mri: Any) -> Tensor:
    """The option as `(..., coordinates)`, with as many of them as the image has axes."""
    k, _from_bart = mri.trajectory, mri._files["trajectory"]._from_bart
    if _from_bart and len(k) == 3 and not k.is_complex():
        k = k.movedim(0, -1)[None]
    elif k.is_complex():
        k = torch.stack([k.real, k.imag], -1)
    elif k.ndim > 1 and k.shape[-1] > 3 >= len(k):
        k = k.movedim(0, -1)
    if k.ndim < 2 or k.shape[-1] > 3:
        raise ValueError(
            f"`trajectory` must be (*points, 2 or 3), or complex; got {tuple(k.shape)}"
        )
    used = k.flatten(0, -2).any(0)
    wanted = len(mri.shape) if mri.shape else int(used.sum())
    if used.sum() > wanted or k.shape[-1] < wanted:
        raise ValueError(
            f"`trajectory` moves along {int(used.sum())} axes, but `shape` is {mri.shape}"
        )
    return k[..., used] if used.sum() == wanted else k[..., :wanted]


def misfit(points: Tensor, shape: Shape) -> ValueError:
    sizes = tuple(n for n in points.shape[:-1] if n > 1)
    return ValueError(
        f"`trajectory` has {sizes} points, but k-space has shape {tuple(shape)}; see `coil_axis`"
    )


def sample_axes(
    points: Tensor, shape: Shape, coil: int | None, time: int | None
) -> tuple[list[int], tuple[int, ...]]:
    """The data's axes along which one item's samples lie, and all that the trajectory has."""
    free = [axis for axis in range(len(shape)) if axis != coil]
    combinations = itertools.combinations(free, points.ndim - 1)
    fits = [axes for axes in combinations if [shape[a] for a in axes] == [*points.shape[:-1]]]
    if not fits:
        raise misfit(points, shape)
    fits = [axes for axes in fits if time in axes] or fits
    samples = [axis for axis in fits[-1] if axis != time]
    rest = points.select(fits[-1].index(time), 0) if time in fits[-1] else points
    while len(samples) > 1 and _whole(rest[0]):
        samples, rest = samples[1:], rest[0]
    # Where frames are as many as coils, the frames come first.
    return samples, next(axes for axes in fits if set(samples) <= set(axes))


def _whole(points: Tensor) -> bool:
    """Whether these could be an image's samples, and not one spoke's, spiral's or plane's."""
    flat = points.flatten(0, -2).double()
    near = flat.norm(dim=1) < 0.15 * flat.norm(dim=1).max()
    passes = int((near[1:] & ~near[:-1]).sum() + near[0])
    if len(flat) < 32 or passes < (4 if points.ndim == 2 else 1):
        return False
    spread = torch.linalg.svdvals(flat - flat.mean(0))
    return bool(spread[-1] > 0.2 * spread[0]) and (points.ndim > 2 or _smooth(flat))


def _smooth(flat: Tensor) -> bool:
    return bool(flat.diff(dim=0).norm(dim=1).median() < 0.15 * flat.norm(dim=1).max())


def attach(k: KSpace, points: Tensor, units: str | None) -> None:
    """Give `k` its trajectory in cycles a pixel, with the readout as the last axis of samples."""
    points = points.to(k.y.real)
    if k.shape is None and (units == "grid" or (units is None and points.abs().max() > 4)):
        reach = points.flatten(0, -2).abs().amax(0).tolist()
        k.shape = tuple(2 * math.ceil(n - 0.01) for n in reach)
        k.notes.append(f"images of {k.shape}, as far as the trajectory reaches; else give `shape`")
    if k.shape is None:
        raise ValueError("MRI needs `shape`, unless the `trajectory` counts steps of the grid")
    k.trajectory = in_cycles(points, k.shape, units, k.notes)
    if k.samples == 2 and _bend(points, -3) < _bend(points, -2):
        k.y, k.trajectory = k.y.mT, k.trajectory.transpose(-3, -2)


def in_cycles(points: Tensor, shape: Shape, units: str | None, notes: list[str]) -> Tensor:
    checks.choice("`trajectory_units`", units, (*_EDGES, "grid", None))
    reach, size = float(points.abs().max()), points.new_tensor(shape)
    if units is None and (units := _units(reach, max(shape))) != "cycles":
        notes.append(
            f"{units} units, as the trajectory reaches {reach:.3g}; see `trajectory_units`"
        )
    points = points / (size if units == "grid" else _EDGES[str(units)] / 0.5)
    if (reach := float(points.abs().max())) > 0.75:
        raise ValueError(
            f"`trajectory` reaches {reach:.3g} cycles a pixel, and 0.5 is the edge of k-space; "
            "check `shape` and `trajectory_units`"
        )
    if reach < 0.1:
        warnings.warn(
            f"`trajectory` reaches only {reach:.2g} cycles a pixel, of 0.5, so the image will be "
            "blurred. Was it divided by the size twice? See `trajectory_units`",
            stacklevel=2,
        )
    return points


def _units(reach: float, size: int) -> str:
    if reach <= 0.75:
        return "cycles"
    if reach <= 1.1:
        return "nyquist"
    return "radians" if reach <= 3.3 and size > 8 else "grid"


def _bend(points: Tensor, axis: int) -> float:
    """How much the step along an axis varies: a readout is steady and nearly straight."""
    return float(points.diff(2, axis).norm(dim=-1).mean()) if points.shape[axis] > 2 else math.inf


def align(k: KSpace) -> None:
    """Correct radial spokes for gradient delays: once for each trajectory, over all its frames."""
    assert k.trajectory is not None and k.shape is not None
    if k.samples != 2 or len(k.shape) != 2:
        return
    frames, shared = k.trajectory.shape[-4], k.trajectory.shape[:-4].numel() == 1
    spokes = k.trajectory.flatten(-4, -3).expand(*(1 if shared else n for n in k.batch), -1, -1, -1)
    spokes = spokes.reshape(-1, *spokes.shape[-3:])
    y = k.y.transpose(-4, -3).flatten(-3, -2) if frames > 1 else k.y
    parts = y.reshape(len(spokes), -1, *y.shape[-2:])
    found = [align_spokes(part, NUFFT(k.shape, own)) for part, own in zip(parts, spokes)]
    moved = torch.stack([A.trajectory for _, A in found])
    if not torch.equal(moved, spokes):
        y = torch.stack([part for part, _ in found]).view(y.shape)
        k.y = y.unflatten(-2, (frames, -1)).transpose(-4, -3) if frames > 1 else y
        k.trajectory = moved.view(*(1 if shared else n for n in k.batch), *k.trajectory.shape[-4:])
        k.notes.append("spokes corrected for gradient delays, so that they agree at the centre")
