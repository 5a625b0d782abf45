"""The periodic wavelet transform twice: on tensors through ptwt, and on the CPU kernels.

A basis is a `(2, taps)` low- and high-pass pair; no taps means the Dirac basis.

A level turns n samples into n // 2 approximations, the odd sample if there is one, untouched, and
n // 2 details. The next level works on the first two.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._tensors import last_axes
from ..base import Shape

Places = Callable[[int], tuple[Tensor, Tensor]]
_TILE = 8  # pairs of samples


@functools.cache
def filter_pair(name: str) -> np.ndarray:
    """The `(2, taps)` filters of an orthogonal PyWavelets wavelet, or none for "dirac"."""
    import pywt

    if name == "dirac":
        return np.zeros((2, 0))
    if (
        name not in pywt.wavelist(kind="discrete")
        or name == "dmey"
        or not pywt.Wavelet(name).orthogonal
    ):
        raise ValueError(
            f"name must be an orthogonal wavelet such as 'haar', 'db4' or 'sym6'; got {name!r}"
        )
    wavelet = pywt.Wavelet(name)
    return np.array([wavelet.rec_lo, wavelet.rec_hi])


def _periodic_level(x: Tensor, pair: Tensor) -> Tensor:
    """One level along an even last axis, as `(..., band, k)`. ptwt has no periodization mode."""
    import ptwt

    n, shift = x.shape[-1], pair.shape[-1] // 2 - 1
    extended = x.index_select(-1, torch.arange(-shift, n + shift, device=x.device) % n)
    bands = ptwt.wavedec(extended, (*pair.flip(-1), *pair), mode="zero", level=1)  # type: ignore[arg-type]
    return torch.stack([band[..., shift : shift + n // 2] for band in bands], -2)


def tile_matrices(pairs: Sequence[Tensor], adjoint: bool) -> Tensor:
    """For each basis, one level as a matrix from a tile of sample pairs, with margins, to a tile.

    One batched product then does all bases at once, where convolutions would take one call each
    and, on CUDA, run in reduced precision.
    """
    margin = max(pair.shape[-1] for pair in pairs) // 4
    n, kept = 2 * (_TILE + 2 * margin), slice(margin, margin + _TILE)
    eye = torch.eye(n, dtype=pairs[0].dtype, device=pairs[0].device)
    whole = torch.stack([_periodic_level(eye, pair).mT for pair in pairs]).flatten(2)
    return (whole.mT if adjoint else whole).unflatten(2, (-1, 2))[:, :, kept].flatten(2)


def tile_places(n: int, tiles: Tensor, adjoint: bool) -> tuple[Tensor, Tensor]:
    """Where the tiles of an axis of length `n` are read from; and where each result then lies."""
    half, margin, device = n // 2, (tiles.shape[1] - 2 * _TILE) // 4, tiles.device
    starts = torch.arange(0, half, _TILE, device=device)
    pair = (starts[:, None] + torch.arange(-margin, _TILE + margin, device=device)) % half
    members = (pair, pair + n - half) if adjoint else (2 * pair, 2 * pair + 1)
    made = torch.arange(2 * half, device=device)
    odd_one = made.new_full((n % 2,), 2 * _TILE * len(starts))
    order = [made, odd_one] if adjoint else [made[::2], odd_one, made[1::2]]
    return torch.stack(members, -1).flatten(), torch.cat(order)


def on_tensors(
    x: Tensor, tiles: Tensor, places: Places, levels: int, ndim: int, adjoint: bool
) -> Tensor:
    """`(..., bases, *shape)` to the same, on any device; differentiable in `x` and the tiles."""
    if levels == 0:
        return x
    corner: Any = (..., *(slice((n + 1) // 2) for n in x.shape[-ndim:]))

    def deeper(c: Tensor) -> Tensor:
        result = c.clone()
        result[corner] = on_tensors(c[corner], tiles, places, levels - 1, ndim, adjoint)
        return result

    def level(c: Tensor) -> Tensor:
        n = c.shape[-1]
        read, order = places(n)
        rows = c.index_select(-1, read).flatten(-ndim).unflatten(-1, (-1, tiles.shape[1]))
        made = (rows @ tiles).reshape(*c.shape[:-1], len(read) // tiles.shape[1] * 2 * _TILE)
        if n % 2:
            made = torch.cat([made, c.narrow(-1, n // 2 if adjoint else n - 1, 1)], -1)
        return made.index_select(-1, order)

    x = deeper(x) if adjoint else x
    for axis in last_axes(ndim):
        if x.shape[axis] > 1:
            x = level(x.transpose(axis, -1)).transpose(axis, -1)
    return x if adjoint else deeper(x)


@functools.lru_cache(64)
def _kernels(names: tuple[str, ...], levels: int, shape: Shape, dtype: Any, threads: int) -> Any:
    from ...kernels.dictionary import Dictionary, pack

    return Dictionary(shape, levels, *pack([filter_pair(name) for name in names], dtype), threads)


def _flat(x: Tensor, *shape: int) -> np.ndarray:
    return x.detach().resolve_conj().resolve_neg().contiguous().numpy().reshape(-1, *shape)


def _total(sums: np.ndarray) -> Tensor:
    return functools.reduce(torch.add, torch.from_numpy(sums).unbind(1))


def on_kernels(x: Tensor, names: tuple[str, ...], levels: int, ndim: int, adjoint: bool) -> Tensor:
    """The transform of a real CPU tensor."""
    batch, shape = x.shape[: -ndim - adjoint], tuple(x.shape[-ndim:])
    source = _flat(x, *[len(names)] * adjoint, math.prod(shape))
    kernels = _kernels(names, levels, shape, source.dtype, torch.get_num_threads())
    if adjoint:
        return _total(kernels.synthesise(source)).reshape(*batch, *shape)
    return torch.from_numpy(kernels.analyse(source).reshape(*batch, len(names), *shape))


def ascend_on_kernels(
    x: Tensor, dual: Tensor, bound: Tensor, relaxation: float,
    names: tuple[str, ...], levels: int, ndim: int,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    """`LinearOperator._ascend` for the unscaled transform of a CPU tensor."""
    shape, size = tuple(x.shape[-ndim:]), x.shape[-ndim:].numel()
    parts = torch.stack([x.real, x.imag], -ndim - 1) if x.is_complex() else x
    images = _flat(parts, size * (1 + x.is_complex()))
    old = _flat(dual, len(names), size)
    bounds = (
        bound.expand(*x.shape[:-ndim], -1, *shape) if bound.ndim > x.ndim else bound.expand_as(x)
    )
    kernels = _kernels(names, levels, shape, images.dtype, torch.get_num_threads())
    new, sums = kernels.ascend(
        images, old.view(images.dtype), _flat(bounds, bounds.numel() // x.numel(), size), relaxation
    )
    descent = _total(sums).view(len(images), -1, size)
    descent = torch.complex(*descent.unbind(1)) if x.is_complex() else descent
    return torch.from_numpy(new.view(old.dtype).reshape(dual.shape)), descent.reshape(x.shape)
