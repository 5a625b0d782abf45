"""What k-space says about its own axes."""

import math

import torch
from torch import Tensor
from torch.utils.weak import WeakTensorKeyDictionary

from ..._tensors import as_real, squared
from ...calibration.centre import radii, resized
from ...operators.sensing.fourier import fft

_PEAKED = 15.0  # along an axis of k-space the peak is this far above the median; coils differ less
_profiles = WeakTensorKeyDictionary()


def profile(y: Tensor, axis: int) -> Tensor:
    """The energy at each place along one axis, relative to the largest sample's."""
    if y not in _profiles:  # for all axes at once, as they are asked for many times
        parts = as_real(y)
        least, most = parts.aminmax()
        power = (parts / most.maximum(-least).clamp(min=torch.finfo(y.dtype).tiny)).square_()
        found = []
        for n in y.shape:
            power = power.reshape(n, -1)
            found.append(power.sum(1))
            power = power.sum(0)
        _profiles[y] = found
    return _profiles[y][axis]


def peakedness(y: Tensor, axis: int) -> float:
    energy = profile(y, axis)
    energy = energy[energy > 0]
    return float(energy.max() / energy.quantile(0.25)) if len(energy) > 2 else 0.0


def fourier_axes(y: Tensor, free: list[int], ndim: int | None) -> list[int]:
    """Which of the `free` axes are k-space: the last, unless others are plainly more like it."""
    long = [axis for axis in free if y.shape[axis] > 1]
    usual = (long if len(long) >= (ndim or 2) else free)[-(ndim or 2) :]
    if len(long) <= len(usual):
        return usual
    score = {axis: peakedness(y, axis) for axis in long}
    ranked = sorted(long, key=lambda axis: -score[axis])
    third = ranked[2] if ndim is None else None
    if third is not None and score[third] > _PEAKED and _falls_off(profile(y, third)):
        return sorted(ranked[:3])
    best = ranked[: len(usual)]
    plain = score[best[-1]] > max(_PEAKED / 3, 2 * min(score[axis] for axis in usual))
    return sorted(best) if plain and min(y.shape[axis] for axis in best) >= 8 else usual


def _falls_off(energy: Tensor) -> bool:
    """Whether it has a sharp peak in the middle or the corner, as slices and coils have not."""
    n, peak = len(energy), int(energy.argmax())
    placed = min(abs(peak - n // 2), peak, n - peak) <= max(n // 6, 1)
    near = energy.roll(2 - peak)[:5].sum()
    return n >= 8 and placed and bool(near > 0.6 * energy.sum())


def share_a_mask(y: Tensor) -> bool:
    """Whether `(channels, *samples)` were sampled at the same places, dead channels apart."""
    seen = (y != 0).flatten(1)
    counts = seen.sum(1)
    return bool((counts[counts > 0] > 0.9 * seen.any(0).sum()).all())


def are_coils(y: Tensor) -> bool | None:
    """Whether centred `(channels, *samples)` see one object through smooth maps; `None` if unsure.

    Across coils the object's edges are nearly proportional within any small patch, though not over
    the whole image. Slices and frames differ within patches as much as they do overall.
    """
    if not share_a_mask(y):
        return False
    if y.ndim == 4:  # the middle slice along the shortest axis
        y = y.sum(min((1, 2, 3), key=y.size))
    if y.ndim < 3 or min(y.shape[1:]) < 12:
        return None
    y = y[y.flatten(1).any(1)].to(torch.complex128)
    seen = (y != 0).any(0)
    # Noise is as strong in outer k-space as halfway there, and the signal falls off.
    power = squared(y[:, seen][:, radii(seen.shape, y.device)[seen].argsort()])
    _, halfway, _, outer = (part.mean(1) for part in power.tensor_split(4, 1))
    noise = (1.5 * outer - 0.5 * halfway).clamp(min=0)
    y = resized(y, tuple(min(n // 4 * 4, 48) for n in y.shape[1:]))
    energy = squared(y).sum((1, 2)).clamp(min=1e-300)
    frequency = radii(y.shape[1:], y.device).sqrt().clamp(max=0.5)
    band = frequency * torch.cos(math.pi * frequency) * (y != 0).any(0)
    edges = fft(y * band / energy.sqrt()[:, None, None], 2, inverse=True)
    if not edges.any():
        return None
    patches = edges.unfold(1, 4, 4).unfold(2, 4, 4).flatten(3).flatten(1, 2).transpose(0, 1)
    overall, local = (_beyond_rank_one(part) for part in (edges.flatten(1)[None], patches))
    if overall < 0.05:  # nearly copies
        return False
    if local < 0.36 * overall:
        return True
    # Noise differs within patches too.
    noisy = (1 - 1 / len(y)) * float(
        (noise / energy).sum() * band.square().sum() / squared(edges).sum()
    )
    return None if local - noisy < 0.45 * (overall - noisy) or noisy > 0.7 * overall else False


def _beyond_rank_one(matrices: Tensor) -> float:
    energies = torch.linalg.svdvals(matrices) ** 2
    return float(1 - energies[:, 0].sum() / energies.sum())


def has_dc_in_corner(y: Tensor, axis: int) -> bool:
    """Whether DC is at index 0 along this axis: both ends are then stronger than the middle."""
    energy, n = profile(y, axis), y.shape[axis]
    width = max(n // 8, 1)
    middle = energy[n // 2 - width : n // 2 + width + 1].max()
    return n >= 8 and bool(energy[-width:].max().minimum(energy[:width].max()) > middle)


def centrality(y: Tensor, ndim: int) -> float:
    """How much brighter the middle of centred k-space's image is than its corners."""
    axes, shape = tuple(range(-ndim, 0)), tuple(min(n, 16) for n in y.shape[-ndim:])
    low = resized(y, shape)
    power = squared(fft(low / low.abs().max(), ndim, inverse=True))
    half = tuple(max(n // 2, 1) for n in shape)
    middle, corners = (resized(p, half).sum() for p in (power, torch.fft.fftshift(power, axes)))
    return float(middle / corners.clamp(min=1e-20))
