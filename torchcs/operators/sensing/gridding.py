"""The non-uniform FFT twice: by FINUFFT on the CPU, and as tensor code for any device.

Both compute y[m] = sum_n x[n] exp(-2 pi i k[m] . (n - shape // 2)), or its adjoint, for `k` of
shape `(..., points, ndim)` in cycles a pixel.
"""

import functools
import importlib.util
import itertools
import math
import threading
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from ..._tensors import broadcast, complex_type, last_axes, on_cpu, real_type


def transform(data: Tensor, k: Tensor, shape: tuple[int, ...], adjoint: bool) -> Tensor:
    """`(..., *shape)` to `(..., points)`, or back."""
    data, item = data.to(complex_type(data.dtype)), data.shape[-1 if adjoint else -len(shape) :]
    batch = broadcast(data.shape[: -len(item)], k.shape[:-2])
    # The axes along which the trajectory differs go first, and those that share one after them.
    own = [axis for axis, n in enumerate(k.shape[:-2], len(batch) + 2 - k.ndim) if n > 1]
    data, k = (
        data.expand(*batch, *item).movedim(own, [*range(len(own))]),
        k.reshape(-1, *k.shape[-2:]),
    )
    flat, k = data.reshape(len(k), -1, *item), k.to(real_type(data.dtype))
    if on_cpu(flat, k) and _has_finufft():
        result = torch.stack([_by_finufft(*pair, shape, adjoint) for pair in zip(flat, k)])
    else:
        result = _by_tensors(flat.transpose(0, 1), k, shape, adjoint).transpose(0, 1)
    result = result.reshape(*data.shape[: len(batch)], *result.shape[2:])
    return result.movedim([*range(len(own))], own)


@functools.cache
def _has_finufft() -> bool:
    return importlib.util.find_spec("finufft") is not None


@functools.lru_cache(maxsize=4)
def _plan(
    adjoint: bool, shape: tuple[int, ...], count: int, accuracy: float, dtype: str, thread: int
) -> Any:
    """Making one takes longer than a small transform. Threads cannot share one."""
    import finufft

    return finufft.Plan(
        1 if adjoint else 2, shape, count, eps=accuracy, isign=1 if adjoint else -1, dtype=dtype,
        upsampfac=2.0, nthreads=1, showwarn=0,
    )  # fmt: skip


def _by_finufft(data: Tensor, k: Tensor, shape: tuple[int, ...], adjoint: bool) -> Tensor:
    # Rounding of the phases grows with the size, and FINUFFT refuses to promise less.
    floor = torch.finfo(k.dtype).eps * max(shape)
    if floor > 1e-4:
        return _by_finufft(data.to(torch.complex128), k.double(), shape, adjoint).to(data.dtype)
    accuracy = max(1e-5 if k.dtype == torch.float32 else 1e-11, floor)
    points = (2 * math.pi * k.detach()).T.contiguous().numpy()
    values = data.detach().resolve_conj().contiguous().numpy()
    plan = _plan(adjoint, shape, len(values), accuracy, values.dtype.name, threading.get_ident())
    plan.setpts(*points)
    return torch.from_numpy(plan.execute(values)).reshape(
        len(values), *(shape if adjoint else (-1,))
    )


def _by_tensors(data: Tensor, k: Tensor, shape: tuple[int, ...], adjoint: bool) -> Tensor:
    """Interpolation on a grid twice as fine, with the kernel of Barnett et al. (2019).

    `data` is `(n, trajectories, ...)`. Their grids lie end to end, so one index serves them all.
    """
    count, k = len(k), k.flatten(0, 1)
    width = 7 if k.dtype == torch.float32 else 12
    grid, axes = [2 * max(n, width) for n in shape], last_axes(len(shape))

    def kernel(offset: Tensor) -> Tensor:
        return torch.exp(
            2.3 * width * ((1 - (2 * offset / width) ** 2).clamp(min=1e-12).sqrt() - 1)
        )

    nodes = (torch.arange(16 * width, dtype=k.dtype, device=k.device) + 0.5) / 16 - width / 2
    taper, places, weights = k.new_ones(()), [], []
    for axis, (n, size) in enumerate(zip(shape, grid)):
        pixels = torch.arange(n, dtype=k.dtype, device=k.device) - n // 2
        waves = torch.cos(2 * math.pi / size * pixels[:, None] * nodes)
        taper = taper.unsqueeze(-1) * (kernel(nodes) * waves).sum(1) / 16
        near = (k[:, axis].detach() * size - width / 2).ceil()[:, None] + torch.arange(
            width, device=k.device
        )
        places.append(near.long() % size * math.prod(grid[axis + 1 :]))
        weights.append(kernel(near - k[:, axis, None] * size))
    owner = torch.arange(len(k), device=k.device)[:, None] // (len(k) // count)
    places[-1] = places[-1] + owner * math.prod(grid)

    def rows() -> Iterator[tuple[Tensor, Tensor]]:  # one line of neighbours at a time
        def row(*taps: int) -> tuple[Tensor, Tensor]:
            place, weight = places[-1], weights[-1]
            for axis, tap in enumerate(taps):
                place = place + places[axis][:, tap, None]
                weight = weight * weights[axis][:, tap, None]
            return place.flatten(), weight

        return itertools.starmap(row, itertools.product(range(width), repeat=len(shape) - 1))

    centre = [n // 2 for n in shape]
    if adjoint:
        fine = data.new_zeros(len(data), count * math.prod(grid))
        for place, weight in rows():
            fine = fine.index_add(1, place, (data.flatten(1).unsqueeze(2) * weight).flatten(1))
        image = torch.fft.ifftn(fine.unflatten(1, (count, *grid)), dim=axes, norm="forward").roll(
            centre, axes
        )
        return image[(..., *map(slice, shape))] / taper
    padding = [side for n, size in zip(shape[::-1], grid[::-1]) for side in (0, size - n)]
    padded = torch.nn.functional.pad(data / taper, padding).roll([-c for c in centre], axes)
    fine = torch.fft.fftn(padded, dim=axes).flatten(1)
    parts = (
        (fine.index_select(1, place).unflatten(1, weight.shape) * weight).sum(2)
        for place, weight in rows()
    )
    return functools.reduce(torch.add, parts).unflatten(1, (count, -1))
