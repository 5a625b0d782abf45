"""The centre of k-space: where it is, and how much of it was sampled."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

Box = tuple[slice, ...]


class Regions(NamedTuple):
    """A box of k-space for each item, in the corner of a common one that is otherwise zero."""

    data: Tensor  # (items, coils, *sides)
    sides: np.ndarray  # (items, axes)

    def on_device(self, numbers: Any) -> Tensor:
        return torch.as_tensor(numbers, device=self.data.device)

    def patches(self, sides: np.ndarray) -> tuple[Tensor, Tensor]:
        """The calibration matrices, with a patch of these `(items, axes)` sides in each row.

        What an item does not have is zero. The second result says which rows it has.
        """
        largest, places = sides.max(0), self.sides - sides + 1
        data = in_the_corner(self.data, places.max(0) + largest - 1)
        for axis, side in enumerate(largest.tolist(), 2):
            data = data.unfold(axis, side, 1)
        rows, columns = (self.on_device(_within(box)).flatten(1) for box in (places, sides))
        data = data.movedim(1, len(largest) + 1).reshape(*rows.shape, -1, columns.shape[1])
        return (data * (rows[:, :, None, None] & columns[:, None, None])).flatten(2), rows


def in_the_corner(x: Tensor, shape: Any) -> Tensor:
    """The trailing axes cropped, or padded with zeros, at their ends."""
    ends = [int(n) - m for n, m in zip(shape[::-1], x.shape[::-1])]
    return torch.nn.functional.pad(x, [side for end in ends for side in (0, end)])


def _within(sides: np.ndarray) -> np.ndarray:
    """`(items, *largest sides)`: true in each item's own box."""
    places = np.indices(sides.max(0))
    return np.asarray((places < sides.reshape(*sides.shape, *[1] * sides.shape[1])).all(1))


def _sampled_box(seen: np.ndarray, largest: int) -> list[list[int]]:
    """The ends of the fully sampled box around DC, grown side by side up to `largest`."""
    ends = [[n // 2, n // 2 + 1] for n in seen.shape]
    for turn in range(2 * largest):
        for axis, (n, end) in enumerate(zip(seen.shape, ends)):
            side = turn % 2
            new = end[1] if side else end[0] - 1
            face = tuple(new if a == axis else slice(*e) for a, e in enumerate(ends))
            if 0 <= new < n and end[1] - end[0] < largest and seen[face].all():
                end[side] = new + side
    return ends


def centres(kspace: Tensor, largest: int) -> Regions:
    """The fully sampled box around DC in each item of zero-filled `(items, coils, *shape)`."""
    masks = (kspace != 0).any(1).cpu().numpy()
    ends = np.array([_sampled_box(mask, largest) for mask in masks])
    return _boxes(kspace, ends[..., 0], ends[..., 1] - ends[..., 0])


def middles(kspace: Tensor, sides: np.ndarray) -> Regions:
    """The boxes of `(items, coils, *shape)` with these `(items, axes)` sides around DC."""
    return _boxes(kspace, np.array(kspace.shape[2:]) // 2 - sides // 2, sides)


def _boxes(kspace: Tensor, corners: np.ndarray, sides: np.ndarray) -> Regions:
    places = np.indices(sides.max(0)).reshape(sides.shape[1], -1) + corners[..., None]
    flat = np.ravel_multi_index(tuple(places.swapaxes(0, 1)), kspace.shape[2:], "clip")
    index, inside = (torch.as_tensor(v, device=kspace.device) for v in (flat, _within(sides)))
    data = kspace.flatten(2).gather(2, index[:, None].expand(-1, kspace.shape[1], -1))
    return Regions(data.unflatten(2, inside.shape[1:]) * inside[:, None], sides)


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


def radii(shape: tuple[int, ...], device: torch.device, in_steps: bool = False) -> Tensor:
    """Each sample's squared distance from DC, in cycles a pixel or in steps of the grid."""
    axes = [
        ((torch.arange(n, device=device) - n // 2) / (1 if in_steps else n)) ** 2 for n in shape
    ]
    return torch.stack(torch.meshgrid(*axes, indexing="ij")).sum(0)
