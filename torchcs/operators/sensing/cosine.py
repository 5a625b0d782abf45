"""The orthonormal DCT-II and its inverse along the last axis, through the FFT (Makhoul 1980)."""

import math

import torch
from torch import Tensor


def _twiddle(x: Tensor, n: int, power: int) -> Tensor:
    k = torch.arange(n // 2 + 1, dtype=x.dtype, device=x.device)
    size, angle = (1 + k.clamp(max=1)) ** (power / 2), k * (-power * math.pi / (2 * n))
    return torch.complex(size * angle.cos(), size * angle.sin())


def dct(x: Tensor) -> Tensor:
    """`(..., n)` to `(..., n)`."""
    if x.is_complex():
        return torch.complex(dct(x.real), dct(x.imag))
    n = x.shape[-1]
    folded = torch.cat([x[..., ::2], x[..., 1::2].flip(-1)], -1)
    half = torch.fft.rfft(folded, norm="ortho") * _twiddle(x, n, 1)
    return torch.cat([half.real, -half.imag[..., 1 : (n + 1) // 2].flip(-1)], -1)


def inverse_dct(c: Tensor) -> Tensor:
    """`(..., n)` to `(..., n)`."""
    if c.is_complex():
        return torch.complex(inverse_dct(c.real), inverse_dct(c.imag))
    n = c.shape[-1]
    mirrored = torch.cat([torch.zeros_like(c[..., :1]), -c[..., n - n // 2 :].flip(-1)], -1)
    half = torch.complex(c[..., : n // 2 + 1], mirrored) * _twiddle(c, n, -1)
    folded = torch.fft.irfft(half, n, norm="ortho")
    pairs = torch.stack([folded[..., : (n + 1) // 2], folded[..., n // 2 :].flip(-1)], -1)
    return pairs.flatten(-2)[..., :n]
