"""The centre of k-space: where it is, and how much of it was sampled."""

from typing import Any

import torch
from torch import Tensor

Box = tuple[slice, ...]


def sampled_box(mask: Tensor, largest: int) -> Box:
    """The fully sampled box around DC, grown side by side up to `largest` along each axis."""
    seen = mask.cpu().numpy()
    ends = [[n // 2, n // 2 + 1] for n in mask.shape]
    for turn in range(2 * largest):
        for axis, (n, end) in enumerate(zip(mask.shape, ends)):
            side = turn % 2
            new = end[1] if side else end[0] - 1
            face = tuple(new if a == axis else slice(*e) for a, e in enumerate(ends))
            if 0 <= new < n and end[1] - end[0] < largest and seen[face].all():
                end[side] = new + side
    return tuple(slice(*end) for end in ends)


def centre(kspace: Tensor, largest: int) -> Tensor:
    """The `sampled_box` of zero-filled `(coils, *shape)`."""
    return kspace[(slice(None), *sampled_box((kspace != 0).any(0), largest))]


def middle(shape: tuple[int, ...], sides: tuple[int, ...]) -> Box:
    """The box of at most these sides that keeps index `n // 2` in its middle."""
    sides = tuple(map(min, shape, sides))
    return tuple(slice(n // 2 - s // 2, n // 2 - s // 2 + s) for n, s in zip(shape, sides))


def resized(x: Tensor, shape: tuple[int, ...]) -> Tensor:
    """The trailing axes cropped, or padded with zeros, about their middles."""
    if (old := tuple(x.shape[-len(shape) :])) == tuple(shape):
        return x
    result = x.new_zeros(*x.shape[: -len(shape)], *shape)
    there: Any = (..., *middle(shape, old)), (..., *middle(old, shape))
    result[there[0]] = x[there[1]]
    return result


def patches(region: Tensor, sides: list[int]) -> Tensor:
    """Every patch of `(coils, *shape)` as a row: the calibration matrix."""
    for axis, side in enumerate(sides, 1):
        region = region.unfold(axis, side, 1)
    return region.movedim(0, len(sides)).flatten(len(sides)).flatten(0, -2)


def radii(shape: tuple[int, ...], device: torch.device, in_steps: bool = False) -> Tensor:
    """Each sample's squared distance from DC, in cycles a pixel or in steps of the grid."""
    axes = [
        ((torch.arange(n, device=device) - n // 2) / (1 if in_steps else n)) ** 2 for n in shape
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).sum(0)
