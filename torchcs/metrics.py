"""Image quality, one value an image."""

from typing import Any

import torch
from torch import Tensor

from . import _checks as checks
from ._tensors import last_axes, squared

_WINDOW, _WINDOW_SIGMA = 11, 1.5
DARKEST_PICTURE = 0.1  # an image that never reaches this is in units of its own


def _pair(estimate: Any, reference: Any, ndim: int) -> tuple[Tensor, Tensor]:
    estimate, reference = checks.signal("estimate", estimate), checks.signal("reference", reference)
    same_item = reference.ndim >= ndim and estimate.shape[-ndim:] == reference.shape[-ndim:]
    leading = zip(estimate.shape[::-1], reference.shape[::-1])
    if not same_item or any(a != b and 1 not in (a, b) for a, b in leading):
        raise ValueError(
            f"estimate has shape {tuple(estimate.shape)} and reference {tuple(reference.shape)}; "
            f"they need the same last {ndim} axes, and batch axes that broadcast"
        )
    return estimate, reference


def _axes(reference: Any, ndim: int | None) -> int:
    if ndim is None:
        return min(checks.tensor("reference", reference).ndim, 2)
    return checks.integer("ndim", ndim)


def _peak(peak: float | None, reference: Tensor) -> Tensor | float:
    if peak is not None:
        return checks.positive("peak", peak)
    largest = reference.detach().abs().max()
    return torch.where((largest > 1) | ((largest > 0) & (largest < DARKEST_PICTURE)), largest, 1)


def snr(estimate: Any, reference: Any, *, ndim: int | None = None) -> Tensor:
    """20 log10(||reference|| / ||estimate - reference||) in dB.

    Shapes: `(..., H, W)` to `(...)`. Pass `ndim=1` for a batch of vectors, `ndim=3` for cubes.

    Examples:
        >>> cs.snr(torch.full((4, 4), 1.1), torch.ones(4, 4)).round()
        tensor(20.)
    """
    ndim = _axes(reference, ndim)
    estimate, reference = _pair(estimate, reference, ndim)
    peak = reference.detach().abs().amax(last_axes(ndim), keepdim=True).clamp(min=1e-30)
    signal, error = (
        squared(x / peak).sum(last_axes(ndim)) for x in (reference, estimate - reference)
    )
    return torch.where(error == 0, torch.inf, 10 * (signal.log10() - error.log10()))


def psnr(
    estimate: Any, reference: Any, *, peak: float | None = None, ndim: int | None = None
) -> Tensor:
    """10 log10(peak^2 / mean squared error) in dB, for images from 0 to `peak`.

    By default `peak` is the largest magnitude in the whole reference. If that is from 0.1 to 1, the
    reference is taken for a picture, and `peak` is 1.

    Shapes: `(..., H, W)` to `(...)`. Pass `ndim=3` for one value per colour image.

    Examples:
        >>> cs.psnr(torch.full((4, 4), 0.01), torch.zeros(4, 4)).round()
        tensor(40.)
    """
    ndim = _axes(reference, ndim)
    estimate, reference = _pair(estimate, reference, ndim)
    error = (estimate - reference) / _peak(peak, reference)
    return -10 * squared(error).mean(last_axes(ndim)).log10()


def ssim(estimate: Any, reference: Any, *, peak: float | None = None) -> Tensor:
    """The structural similarity of Wang et al. (2004), for images from 0 to `peak`.

    The window is an 11 x 11 Gaussian of width 1.5, cut down for a smaller image. Complex images
    are compared by magnitude. `peak` is as for `psnr`.

    Shapes: `(..., H, W)` to `(...)`.

    Examples:
        >>> x = torch.rand(16, 16)
        >>> cs.ssim(x, x).round(decimals=4)
        tensor(1.)
    """
    pair = _pair(estimate, reference, 2)
    a, b = ((x.abs() if x.is_complex() else x) / _peak(peak, pair[1]) for x in pair)

    def local_mean(x: Tensor) -> Tensor:
        for axis in (-2, -1):
            size = min(_WINDOW, x.shape[axis])
            offsets = torch.arange(size, dtype=x.dtype, device=x.device) - (size - 1) / 2
            window = torch.softmax(-(offsets**2) / (2 * _WINDOW_SIGMA**2), 0)
            length = x.shape[axis] - size + 1
            x = torch.stack([w * x.narrow(axis, i, length) for i, w in enumerate(window)]).sum(0)
        return x

    mean_a, mean_b = local_mean(a), local_mean(b)
    variances = local_mean(a * a + b * b) - mean_a**2 - mean_b**2
    covariance = local_mean(a * b) - mean_a * mean_b
    luminance = (2 * mean_a * mean_b + 0.01**2) / (mean_a**2 + mean_b**2 + 0.01**2)
    return (luminance * (2 * covariance + 0.03**2) / (variances + 0.03**2)).mean((-2, -1))
