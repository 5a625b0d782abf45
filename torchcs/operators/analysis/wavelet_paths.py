"""The periodic wavelet transform twice: on tensors through ptwt, and on the CPU kernels.

Both take a list of bases, each a `(2, taps)` low- and high-pass pair; no taps means the Dirac
basis. Forward, `(..., *shape)` becomes `(..., bases, *shape)`; the adjoint sums over the bases.

A level turns n samples into n // 2 approximations, the odd sample if there is one, untouched, and
n // 2 details. The next level works on the first two.
"""

import functools
import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._tensors import last_axes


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
            f"name must be an orthogonal wavelet such as 'haar', 'db4', 'sym6' or 'coif2'; got {name!r}"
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


@functools.cache
def _packed(
    names: tuple[str, ...], adjoint: bool, dtype: np.dtype
) -> tuple[np.ndarray, np.ndarray]:
    from ...kernels.wavelet import pack

    return pack([filter_pair(name) for name in names], adjoint, dtype)


def on_kernels(x: Tensor, names: tuple[str, ...], levels: int, ndim: int, adjoint: bool) -> Tensor:
    """The transform of a real CPU tensor."""
    from ...kernels.wavelet import transform

    shape, threads = x.shape[-ndim:], torch.get_num_threads()
    batch, size = x.shape[: -ndim - adjoint], math.prod(shape)
    source = (
        x.detach()
        .reshape(-1, len(names) if adjoint else 1, size)
        .contiguous()
        .resolve_neg()
        .numpy()
    )
    out = x.new_empty(len(source), min(threads, len(names)) if adjoint else len(names), size)
    transform(
        source, out.numpy(), shape, levels, _packed(names, adjoint, source.dtype), adjoint, threads
    )
    if not adjoint:
        return out.reshape(*batch, len(names), *shape)
    return functools.reduce(torch.add, out.unbind(1)).reshape(*batch, *shape)
