"""What a parallel-beam scan says about itself. Sinograms are `(..., detectors, angles)`."""

import math

import torch
from torch import Tensor

from .._tensors import divide


def mean_slice(y: Tensor) -> Tensor:
    """One sinogram for all slices, which share their geometry."""
    return y.reshape(-1, *y.shape[-2:]).mean(0)


def rotation_axis(y: Tensor, degrees: Tensor) -> float | None:
    """The detector that the axis of rotation meets, or `None` if the scan cannot tell.

    The centre of mass of an object that stays in view moves on a sinusoid about it. For one that
    does not, opposite views are mirror images about it.
    """
    views = mean_slice(y.detach().cpu().double())
    angles, n = degrees.cpu().double().deg2rad(), len(views)
    if len(angles) < 4 or n < 8 or not views.any():
        return None
    if is_truncated(views):
        return _by_mirrors(views, angles)
    views = views - _edges(views).median()  # air is seldom exactly zero
    places = torch.arange(n, dtype=views.dtype) - n // 2
    centres = divide(places @ views, views.sum(0))
    waves = torch.stack([torch.ones_like(angles), angles.cos(), angles.sin()], 1)
    inverse = torch.linalg.pinv(waves)
    fit = inverse @ centres
    error = (centres - waves @ fit).norm() / math.sqrt(len(angles) - 3) * inverse[0].norm()
    if abs(fit[0]) < max(3 * float(error), 0.05):
        return float(n // 2) if error < 0.3 else None
    return n // 2 + float(fit[0]) if abs(fit[0]) < n / 2 - 1 else None


def _edges(y: Tensor) -> Tensor:
    width = max(y.shape[-2] // 50, 1)
    return torch.stack([y[..., :width, :], y[..., -width:, :]]).mean(-2)


def is_truncated(y: Tensor) -> bool:
    """Whether the object reaches past the detector."""
    views = mean_slice(y)
    outer = _edges(views).quantile(0.9, 1).max() - 2 * noise_level(views)
    return len(views) >= 16 and bool(outer > 0.1 * views.mean(1).max())


def is_full_turn(y: Tensor) -> bool:
    """Whether the second half of the views are the first half's mirror images."""
    views, half = mean_slice(y), y.shape[-1] // 2
    if half < 6:
        return False
    first, second = views[:, :half], views[:, half : 2 * half].flip(0)
    overlap = torch.fft.rfft(first, dim=0) * torch.fft.rfft(second, dim=0).conj()
    shift = int(torch.fft.irfft(overlap.sum(1), len(views)).argmax())
    # Sums of neighbours, because the axis may lie between two detectors.
    error, change = (
        v + v.roll(1, 0) for v in (first - second.roll(shift, 0), views - views.mean(1, True))
    )
    return bool(error.square().mean() < 0.15 * change.square().mean())


def ends_where_it_began(y: Tensor) -> bool:
    """Whether the last view is the first again, or its mirror image, and not one step short."""
    if y.shape[-1] < 6 or y.shape[-2] < 8:
        return False
    views = mean_slice(y)[:, [0, 1, -2, -1]]
    # These do not change under a mirror about any axis. The finest would, by aliasing.
    spectra = torch.fft.rfft(views, dim=0)[: len(views) // 3].abs()
    for first, second, last_but_one, last in (views.T, spectra.T):
        step = min((second - first).square().sum(), (last - last_but_one).square().sum())
        if (last - first).square().sum() < 0.2 * step:
            return True
    return False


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
    ratio = divide(_drift(y), noise_level(y))
    return ratio.sqrt().clamp(1, 3).minimum(1.5 * ratio if y.shape[-1] > 5 else ratio + 1)


def _drift(y: Tensor) -> Tensor:
    """The white noise that would make the views' masses differ as much as they do."""
    mass = y.sum(-2)
    return ((mass - mass.mean(-1, keepdim=True)).square().mean(-1) / y.shape[-2]).sqrt()


def roughness(y: Tensor) -> Tensor:
    """As `noise_level`, but with the edges counted."""
    return (y.diff(4, -2).square().mean((-2, -1)) / 70).sqrt()


def too_sharp(y: Tensor, fit: Tensor) -> Tensor:
    """Whether a fit missed the object by much, `(...)`, and by far more than it missed the air."""
    air, power = fit < 0.01 * fit.amax((-2, -1), keepdim=True), (fit - y).square()
    inside = divide((power * ~air).sum((-2, -1)), (~air).sum((-2, -1)).to(y.dtype))
    # By the median of a squared normal variable, as the air beside an edge is missed too.
    outside = power.masked_fill(~air, torch.nan).flatten(-2).nanmedian(-1).values / 0.455
    seen = air.flatten(-2).sum(-1) > 50
    return seen & (inside > 1.5 * outside) & (inside > (0.2 * roughness(y)) ** 2)


def softened(y: Tensor) -> Tensor:
    """Blurred along the detector by as much as a pixel and the projector blur."""
    return y + 0.2 * y.diff(2, -2, y[..., :1, :], y[..., -1:, :])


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
    steps = y.diff(dim=-2).abs().flatten(-2)
    steps = steps.kthvalue(round(0.95 * steps.shape[-1])).values[..., None, None]
    flat = y.std(-1, keepdim=True) <= 0.1 * steps
    return flat & (steady > 3 * steps) & (steps > 0)
