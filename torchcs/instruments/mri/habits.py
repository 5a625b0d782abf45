"""What scanners and their users do to Cartesian k-space. Each step leaves it nearer to plain."""

import functools
import math
import warnings
from typing import Any

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import last_axes
from ...calibration.centre import resized
from ...operators.sensing.fourier import fft
from . import evidence
from .kspace import KSpace

CENTERED = ("both", "kspace", "image", "neither")
_PARTIAL = (5 / 8, 6 / 8, 7 / 8)


def _ramp(like: Tensor, axis: int, shift: int) -> Tensor:
    """The phase that moves the other domain by `shift` along an axis."""
    n = like.shape[axis]
    turns = (torch.arange(n, device=like.device) - n // 2) * shift % n
    return torch.exp(2j * math.pi / n * turns.to(like.real.dtype)).view(n, *[1] * (-1 - axis))


def centre_origins(k: KSpace, centered: str | None) -> None:
    """Bring DC, and the image's origin, to the middle."""
    axes, guessed = (
        last_axes(k.samples),
        checks.choice("`centered`", centered, (*CENTERED, None)) is None,
    )
    corner = [axis for axis in axes if centered in ("image", "neither")]
    if guessed and (corner := [axis for axis in axes if evidence.has_dc_in_corner(k.y, axis)]):
        k.notes.append("DC in the corner of k-space; else give `centered`")
    if corner:
        k.rearrange(lambda part: torch.fft.fftshift(part, corner))
    wrapped = centered in ("kspace", "neither")
    if guessed and (corner or not k.standard):
        # A plain fft2 leaves both origins in the corner. Centred k-space needs strong evidence.
        wrapped = evidence.centrality(k.y, k.samples) < (1.5 if corner else 0.2)
        if wrapped:
            k.notes.append("the image's origin in its corner, as by fft2; else give `centered`")
    for axis in axes if wrapped else ():
        k.y = k.y * _ramp(k.y, axis, k.y.shape[axis] // 2)


def _offset(k: KSpace, axis: int) -> int:
    """How far the peak is from the middle; none if there is no peak."""
    if evidence.peakedness(k.y, axis) < 5:
        return 0
    return int(evidence.profile(k.y, axis).argmax()) - k.y.shape[axis] // 2


def complete_partial_fourier(k: KSpace) -> None:
    """Pad k-space that was stored without its missing side, or to a larger `shape`."""
    for axis in last_axes(k.samples) if k.maps is None else ():
        n, offset = k.y.shape[axis], 0 if k.standard and not k.shape else _offset(k, axis)
        size = k.shape[axis] if k.shape and len(k.shape) == k.samples else None
        if size is None and abs(offset) > 2:
            whole, others = n + 2 * abs(offset), [m for m in k.grid if m != n]
            usual = [*others, *(2 * round(n / share / 2) for share in _PARTIAL)]
            size = next((m for m in usual if abs(m - whole) <= 3), whole)
            if abs(offset) <= max(9, n / 10) and size not in others:
                continue
            k.notes.append(f"partial Fourier: {n} of {size} lines; else give `shape`")
        if size is not None and size > n:
            before = min(max(size // 2 - n // 2 - offset * (abs(offset) > 2), 0), size - n)
            sides = [0, 0] * (-1 - axis) + [before, size - n - before]
            k.rearrange(functools.partial(torch.nn.functional.pad, pad=sides))


def _whole_along(k: KSpace, axis: int) -> bool:
    """Whether every line along this axis is measured whole or not at all."""
    assert k.mask is not None
    return bool((k.mask == k.mask.narrow(axis, 0, 1)).all())


def _to_image(k: KSpace, axis: int, size: int) -> None:
    """Transform one whole axis, and keep the middle `size` pixels of it."""
    assert k.mask is not None
    k.y, k.reference = (  # type: ignore[assignment]
        None
        if y is None
        else resized(fft(y.movedim(axis, -1), 1, inverse=True), (size,)).movedim(-1, axis)
        for y in (k.y, k.reference)
    )
    k.mask = k.mask.narrow(axis, 0, size)


def crop(k: KSpace) -> None:
    """To the wanted `shape`: an oversampled readout before solving, other axes afterwards."""
    if k.shape is None:
        return
    if len(k.shape) != k.samples:
        raise ValueError(f"`shape` is {k.shape}, but k-space has {k.samples} axes; see `ndim`")
    shape, restore = tuple(min(n or m, m) for n, m in zip(k.shape, k.grid)), k.restore
    k.restore = lambda x: restore(resized(x, shape))
    for axis in last_axes(k.samples):
        if shape[axis] < k.grid[axis] and _whole_along(k, axis):
            _to_image(k, axis, shape[axis])
            k.y, k.reference = (  # type: ignore[assignment]
                None if y is None else fft(y.movedim(axis, -1), 1).movedim(-1, axis)
                for y in (k.y, k.reference)
            )
            k.maps = None if k.maps is None else resized(k.maps, k.grid)
    k.view = tuple(n / m for n, m in zip(shape, k.grid))


def split_volume(k: KSpace) -> None:
    """A volume whose readout is whole is a stack of slices along it, each solved on its own."""
    whole = [axis for axis in last_axes(3) if k.samples == 3 and _whole_along(k, axis)]
    if not whole:
        return
    axis, place, restore = max(whole, key=k.grid.__getitem__), len(k.batch), k.restore
    _to_image(k, axis, k.grid[axis])
    k.rearrange(lambda part: part.movedim(axis, place))
    k.maps = None if k.maps is None else k.maps.movedim(axis, place)
    k.view = k.view and tuple(share for a, share in zip(last_axes(3), k.view) if a != axis)
    k.samples, k.restore = 2, lambda x: restore(x.movedim(place, axis))


def remove_padding(k: KSpace) -> None:
    """Solve without the zeros on both sides of k-space, and interpolate as they would."""
    assert k.mask is not None
    grid, sizes = k.grid, []
    for axis in last_axes(k.samples):
        n, lines = grid[axis], (k.mask != 0).movedim(axis, 0).flatten(1).any(1).nonzero()[:, 0]
        half = max(n // 2 - int(lines[0]), int(lines[-1]) + 1 - n // 2)
        gap = int(lines.diff().max()) if len(lines) > 1 else n
        sizes.append(2 * half if n // 2 - half > max(2 * gap, n // 16) and half >= 8 else n)
    if (kept := tuple(sizes)) != grid and k.maps is None:
        k.rearrange(lambda part: resized(part, kept))
        k.undo.append(lambda x: fft(resized(fft(x, len(grid)), grid), len(grid), inverse=True))
        k.notes.append(f"k-space of {kept} padded with zeros to {grid}")


def centre_peak(k: KSpace) -> None:
    """Roll the peak to the middle, which only puts a linear phase on the image."""
    for axis in last_axes(k.samples):
        if abs(offset := _offset(k, axis)) > 2:
            k.rearrange(functools.partial(torch.roll, shifts=-offset, dims=axis))
            k.undo.append(_ramp(k.y, axis, offset).mul)


def check_dc(k: KSpace) -> None:
    assert k.mask is not None
    seen: Any = (k.mask != 0).any(-k.samples - 2)
    near = resized(seen, tuple(min(n, 3) for n in k.grid)).flatten(-k.samples).sum(-1)
    missed = ~resized(seen, (1,) * k.samples).flatten(-k.samples)[..., 0]
    # Coils make up for a missing line, but a lone missing sample is somebody's mistake.
    matters = seen.flatten(-k.samples).any(-1) if k.coils == 1 else near == 3**k.samples - 1
    if (missed & matters).any():
        warnings.warn(
            "the centre of k-space (DC) is not sampled, so the mean is a guess; check `mask`",
            stacklevel=2,
        )
