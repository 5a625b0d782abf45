"""What a parallel-beam scan says about itself. Sinograms are `(..., detectors, angles)`."""

import math

import torch
from torch import Tensor

from .._tensors import divide


def rotation_axis(y: Tensor, degrees: Tensor) -> float | None:
    """The detector that the axis of rotation meets, or `None` if the scan cannot tell.

    The centre of mass of an object that stays in view moves on a sinusoid about it. For one that
    does not, opposite views are mirror images about it.
    """
    views = y.detach().cpu().double().reshape(-1, *y.shape[-2:]).mean(0)
    angles, n = degrees.cpu().double().deg2rad(), len(views)
    if len(angles) < 4 or n < 8 or not views.any():
        return None
    edge = max(n // 50, 1)
    sides = torch.stack([views[:edge], views[-edge:]]).mean(1)
    scatter = noise_level(views) / edge**0.5
    if (sides.quantile(0.9, 1).max() - 2 * scatter) > 0.1 * views.mean(1).max():
        return _by_mirrors(views, angles)
    views = views - sides.median()  # air is seldom exactly zero
    places = torch.arange(n, dtype=views.dtype) - n // 2
    centres = divide(places @ views, views.sum(0))
    waves = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], 1)
    inverse = torch.linalg.pinv(waves)
    fit = inverse @ centres
    error = (centres - waves @ fit).norm() / math.sqrt(len(angles) - 3) * inverse[0].norm()
    if abs(fit[0]) < max(3 * float(error), 0.05):
        return float(n // 2) if error < 0.3 else None
    return n // 2 + float(fit[0]) if abs(fit[0]) < n / 2 - 1 else None


def _by_mirrors(views: Tensor, angles: Tensor) -> float | None:
    apart = ((angles[:, None] - angles) % (2 * math.pi) - math.pi).abs()
    if apart.min() > math.radians(3):
        return None
    first, second = (apart <= apart.min() + 1e-4).nonzero().T
    a, b, n = views[:, first], views[:, second].flip(0), len(views)
    shifts = range(-n // 2, n // 2 + 1)
    costs = torch.stack(
        [
            (a[max(s, 0) : n + min(s, 0)] - b[max(-s, 0) : n - max(s, 0)]).square().mean()
            for s in shifts
        ]
    )
    best = int(costs[1:-1].argmin()) + 1
    left, least, right = costs[best - 1 : best + 2].tolist()
    between = (left - right) / (2 * max(left - 2 * least + right, 1e-300))
    return (n - 1 + shifts[best] + min(max(between, -0.5), 0.5)) / 2


def noise_level(y: Tensor) -> Tensor:
    """The deviation of the noise, `(...)`, from fourth differences along the detector.

    Projections are smooth but at edges, which the median ignores.
    """
    if y.shape[-2] < 5:
        return y.new_zeros(y.shape[:-2])
    return y.diff(4, -2).abs().flatten(-2).median(-1).values / (0.6745 * math.sqrt(70))


def inconsistency(y: Tensor) -> Tensor:
    """The error to allow for over `noise_level`, `(...)`: at most 3.

    Every view should hold the same mass. Drift of the beam, and its hardening, make them differ by
    more than noise would. That is the error's lowest frequency, and the noise is its highest.
    Where they differ by less, what seemed to be noise was detail.
    """
    drift = (y.sum(-2) - y.sum(-2).mean(-1, keepdim=True)).square().mean(-1).sqrt()
    ratio = divide(drift, noise_level(y) * y.shape[-2] ** 0.5)
    return ratio.sqrt().clamp(1, 3).minimum(1.5 * ratio if y.shape[-1] > 5 else ratio + 1)


def mass_drift(y: Tensor) -> float:
    """How far the sum over the detector changes with the angle, over how far the views do."""
    change = y - y.mean(-1, keepdim=True)
    total = float(change.abs().sum())
    return float(change.sum(-2).abs().sum()) / total if total > 1e-4 * y.abs().sum() else 1.0


def filled(y: Tensor, seen: Tensor) -> Tensor:
    """With what is not `seen` interpolated along the detector."""
    n = y.shape[-2]
    places = torch.arange(n, device=y.device)[:, None]
    before = torch.where(seen, places, -1).cummax(-2).values
    after = torch.where(seen, places, n).flip(-2).cummin(-2).values.flip(-2)
    before, after = torch.where(before < 0, after, before), torch.where(after == n, before, after)
    low, high = (torch.where(seen, y, 0).gather(-2, i.clamp(0, n - 1)) for i in (before, after))
    return low.lerp(high, divide((places - before).to(y.dtype), (after - before).to(y.dtype)))


def stuck(y: Tensor) -> Tensor:
    """Those of `(..., detectors, 1)` that stand far out from their neighbours in every view."""
    if min(y.shape[-2:]) < 8:
        return torch.zeros_like(y[..., :1], dtype=torch.bool)
    padded = torch.cat([y[..., 1:3, :].flip(-2), y, y[..., -3:-1, :].flip(-2)], -2)
    excess = (y - padded.unfold(-2, 5, 1).median(-1).values).abs()
    steady = excess.median(-1, keepdim=True).values
    steps = y.diff(dim=-2).abs().flatten(-2).quantile(0.95, -1)[..., None, None]
    flat = y.std(-1, keepdim=True) <= 0.1 * steps
    return flat & (steady > 3 * steps) & (steps > 0)
