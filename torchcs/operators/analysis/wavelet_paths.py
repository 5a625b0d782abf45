"""The periodic wavelet transform twice: as matrix products on tensors, and on the CPU kernels.

A basis is a `(2, taps)` low- and high-pass pair; no taps means the Dirac basis.

A level turns n samples into n // 2 approximations, the odd sample if there is one, untouched, and
n // 2 details. The next level works on the first two.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._tensors import transformed
from ...kernels import cores
from ..base import Shape

Levels = Callable[[int], "Level"]  # for an axis of a given length
_LONGEST = 384  # samples that one matrix takes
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


def level_matrices(taps: Tensor, n: int) -> Tensor:
    """One level along an axis of length `n`, `(bases, n, n)`, from centred `(bases, 2, taps)`."""
    half, length, device = n // 2, taps.shape[2], taps.device
    starts = torch.arange(0, 2 * half, 2, device=device)[:, None] - (length // 2 - 1)
    places = ((starts + torch.arange(length, device=device)) % max(2 * half, 1)).expand(
        len(taps), 2, -1, -1
    )
    bands = taps.new_zeros(len(taps), 2, half, n)
    bands = bands.scatter_add(3, places, taps.unsqueeze(2).expand(places.shape))
    odd_one = torch.eye(n, dtype=taps.dtype, device=device)[2 * half :].expand(len(taps), -1, -1)
    return torch.cat([bands[:, 0], odd_one, bands[:, 1]], 1)


class Level:
    """One level of all bases along one axis, as batched matrix products.

    Convolutions would take a call for each basis and, on CUDA, run in reduced precision. A long
    axis is cut into overlapping tiles, so that the work grows only with its length.
    """

    def __init__(self, taps: Tensor, n: int, adjoint: bool) -> None:
        self.adjoint, self.whole = adjoint, n <= _LONGEST
        if self.whole:
            matrices = level_matrices(taps, n)
            self.matrices = matrices.mT if adjoint else matrices
            return
        half, margin, device = n // 2, taps.shape[2] // 4, taps.device
        # With the two bands interleaved, every tile of sample pairs has the same matrix.
        tile = level_matrices(taps, 2 * (_TILE + 2 * margin)).unflatten(1, (2, -1))
        tile = tile.transpose(1, 2).flatten(1, 2)
        self.matrices = (tile.mT if adjoint else tile)[:, 2 * margin : 2 * (margin + _TILE)]
        starts = torch.arange(0, half, _TILE, device=device)
        pair = (starts[:, None] + torch.arange(-margin, _TILE + margin, device=device)) % half
        members = (pair, pair + n - half) if adjoint else (2 * pair, 2 * pair + 1)
        made = torch.arange(2 * half, device=device)
        odd_one = made.new_full((n % 2,), 2 * _TILE * len(starts))
        self.read = torch.stack(members, -1).flatten()
        self.order = torch.cat([made, odd_one] if adjoint else [made[::2], odd_one, made[1::2]])

    def along(self, x: Tensor, axis: int) -> Tensor:
        """`x` has the bases as first axis, or 1 there if they share it."""
        matrices, n = self.matrices, x.shape[axis]
        if self.whole and axis == 1:
            columns = x.flatten(2).expand(len(matrices), -1, -1)
            return (matrices @ columns).view(len(matrices), *x.shape[1:])
        x = x.movedim(axis, -1).expand(len(matrices), *[-1] * (x.ndim - 1))
        if self.whole:
            return (x.flatten(1, -2) @ matrices.mT).view(x.shape).movedim(-1, axis)
        tiles = x.index_select(-1, self.read).flatten(1).unflatten(1, (-1, matrices.shape[2]))
        made = (tiles @ matrices.mT).view(*x.shape[:-1], -(-(n // 2) // _TILE) * 2 * _TILE)
        if n % 2:
            made = torch.cat([made, x.narrow(-1, n // 2 if self.adjoint else n - 1, 1)], -1)
        return made.index_select(-1, self.order).movedim(-1, axis)

    def summed(self, x: Tensor) -> Tensor:
        """`along(x, 1).sum(0)`."""
        if not self.whole:
            return self.along(x, 1).sum(0)
        return (self.matrices.mT.flatten(0, 1).T @ x.flatten(2).flatten(0, 1)).view(x.shape[1:])


def _corner(c: Tensor) -> Any:
    """The approximations of `(bases, n, items, ...)`."""
    halves = [slice((n + 1) // 2) for n in c.shape]
    return slice(None), halves[1], slice(None), *halves[3:]


def _with_corner(c: Tensor, change: Callable[[Tensor], Tensor], own: bool) -> Tensor:
    c = c if own else c.clone()
    corner = change(c[_corner(c)])
    c = c.clone() if corner.requires_grad or transformed() else c  # a derivative needs the old one
    c[_corner(c)] = corner
    return c


def _analysed(x: Tensor, level: Levels, depth: int) -> Tensor:
    for axis in (1, *range(3, x.ndim)):
        x = level(x.shape[axis]).along(x, axis)
    return _with_corner(x, lambda c: _analysed(c, level, depth - 1), True) if depth > 1 else x


def _synthesised(c: Tensor, level: Levels, depth: int, own: bool, top: bool = False) -> Tensor:
    if depth > 1:
        c = _with_corner(c, lambda inner: _synthesised(inner, level, depth - 1, True), own)
    for axis in range(3, c.ndim):
        c = level(c.shape[axis]).along(c, axis)
    return level(c.shape[1]).summed(c) if top else level(c.shape[1]).along(c, 1)


def on_tensors(
    x: Tensor, level: Levels, depth: int, ndim: int, adjoint: bool, own: bool = False
) -> Tensor:
    """`(..., *shape)` to `(..., bases, *shape)`, or back, on any device; differentiable.

    In between, the items lie after the first axis of `shape`: then both it and the last are
    multiplied where they are. If the input is the caller's `own`, it may be overwritten.
    """
    batch, shape = x.shape[: -ndim - adjoint], x.shape[-ndim:]
    if not adjoint:
        c = _analysed(x.reshape(1, batch.numel(), *shape).transpose(1, 2), level, depth)
        return c.movedim(2, 0).reshape(*batch, len(c), *shape)
    c = x.reshape(batch.numel(), *x.shape[-ndim - 1 :]).movedim(0, 2)
    return _synthesised(c, level, depth, own, top=True).transpose(0, 1).reshape(*batch, *shape)


@functools.lru_cache(64)
def _kernels(names: tuple[str, ...], levels: int, shape: Shape, dtype: Any, threads: int) -> Any:
    from ...kernels.dictionary import Dictionary, pack

    return Dictionary(shape, levels, *pack([filter_pair(name) for name in names], dtype), threads)


def _flat(x: Tensor, *shape: int) -> np.ndarray:
    return x.detach().resolve_conj().resolve_neg().contiguous().numpy().reshape(-1, *shape)


def _total(sums: np.ndarray) -> Tensor:
    return functools.reduce(torch.add, torch.from_numpy(sums).unbind(1))


def on_kernels(
    x: Tensor, names: tuple[str, ...], levels: int, ndim: int, adjoint: bool, scale: float
) -> Tensor:
    """`scale` times the transform of a real CPU tensor.

    NumPy does the little that is left: torch's threads would wait for a busy core, unwatched.
    """
    batch, shape = x.shape[: -ndim - adjoint], tuple(x.shape[-ndim:])
    source = _flat(x, *[len(names)] * adjoint, math.prod(shape))
    kernels = _kernels(names, levels, shape, source.dtype, cores.wanted())
    with np.errstate(all="ignore"):
        if adjoint:
            total = functools.reduce(np.add, kernels.synthesise(source).swapaxes(0, 1))
            return torch.from_numpy(np.multiply(total, scale, out=total).reshape(*batch, *shape))
        bands = kernels.analyse(source if scale == 1 else scale * source)
    return torch.from_numpy(bands.reshape(*batch, len(names), *shape))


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
    kernels = _kernels(names, levels, shape, images.dtype, cores.wanted())
    new, sums = kernels.ascend(
        images, old.view(images.dtype), _flat(bounds, bounds.numel() // x.numel(), size), relaxation
    )
    descent = _total(sums).view(len(images), -1, size)
    descent = torch.complex(*descent.unbind(1)) if x.is_complex() else descent
    return torch.from_numpy(new.view(old.dtype).reshape(dual.shape)), descent.reshape(x.shape)
