"""The periodic wavelet transform twice: on tensors through ptwt, and on the CPU kernels.

Both take a list of bases, each a `(2, taps)` low- and high-pass pair; no taps means the Dirac
basis. Forward, `(..., *shape)` becomes `(..., bases, *shape)`; the adjoint sums over the bases.

A level turns n samples into n // 2 approximations, the odd sample if there is one, untouched, and
n // 2 details. The next level works on the first two.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._tensors import last_axes
from ..base import Shape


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


def _wrapped(x: Tensor, before: int, length: int) -> Tensor:
    """`length` samples of the periodic extension, from `before` samples ahead of the start."""
    return x.index_select(-1, (torch.arange(length, device=x.device) - before) % x.shape[-1])


def _split(x: Tensor, pair: Tensor) -> Tensor:
    """One level along the last axis."""
    import ptwt

    half, shift = x.shape[-1] // 2, pair.shape[-1] // 2 - 1
    extended = _wrapped(x[..., : 2 * half], shift, 2 * (half + shift))
    bands = ptwt.wavedec(extended, (*pair.flip(-1), *pair), mode="zero", level=1)  # type: ignore[arg-type]
    low, high = (band[..., shift : shift + half] for band in bands)
    return torch.cat([low, x[..., 2 * half :], high], -1)


def _merge(c: Tensor, pair: Tensor) -> Tensor:
    """The adjoint of `_split`."""
    import ptwt

    half, taps = c.shape[-1] // 2, pair.shape[-1]
    low, odd_one, high = c.split([half, c.shape[-1] % 2, half], -1)
    bands = [_wrapped(band, taps // 4, half + taps // 2) for band in (low, high)]
    start = (taps // 2 - 1) % 2
    x = ptwt.waverec(bands, (*pair.flip(-1), *pair))  # type: ignore[arg-type]
    return torch.cat([x[..., start : start + 2 * half], odd_one], -1)


def _pyramid(x: Tensor, pair: Tensor, levels: int, ndim: int, adjoint: bool) -> Tensor:
    if levels == 0 or pair.numel() == 0:
        return x
    corner = (..., *(slice((n + 1) // 2) for n in x.shape[-ndim:]))

    def deeper(c: Tensor) -> Tensor:
        result = c.clone()
        result[corner] = _pyramid(c[corner], pair, levels - 1, ndim, adjoint)
        return result

    if adjoint:
        x = deeper(x)
    for axis in last_axes(ndim):
        if x.shape[axis] > 1:
            x = (_merge if adjoint else _split)(x.transpose(axis, -1), pair).transpose(axis, -1)
    return x if adjoint else deeper(x)


def on_tensors(x: Tensor, pairs: Sequence[Tensor], levels: int, ndim: int, adjoint: bool) -> Tensor:
    """The transform on any device, differentiable in `x` and in the filters."""
    if adjoint:
        parts = zip(x.unbind(-ndim - 1), pairs)
        return torch.stack([_pyramid(c, pair, levels, ndim, True) for c, pair in parts]).sum(0)
    return torch.stack([_pyramid(x, pair, levels, ndim, False) for pair in pairs], -ndim - 1)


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
    # NumPy's memory comes in huge pages, which at 1024 x 1024 halves the time.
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
