"""The image that a fully sampled scan gives training: fastMRI's (Zbontar et al. 2018)."""

import math

import torch
from torch import Tensor

from ...calibration.centre import resized
from ...calibration.whitening import mixed
from ...operators.sensing.fourier import fft
from .kspace import KSpace

_FULL = 0.56  # of k-space: partial Fourier and elliptical scans count as whole


def truth_of(
    k: KSpace, y: Tensor, unmixings: Tensor | None, item: int, stored: Tensor | None
) -> dict[str, Tensor]:
    """The real coils' root sum of squares `x`, cropped, and the `unmixing` that leads to them.

    Only a scan that is `whole` has one of its own.
    """
    if k.mask is None:
        return {} if stored is None else {"x": stored}
    masks = k.mask.expand(*k.batch, *k.mask.shape[len(k.batch) :])
    y, mask = (v.reshape(-1, *v.shape[len(k.batch) :])[item] for v in (y, masks))
    shape = tuple(round(n * share) for n, share in zip(k.grid, k.view or [1] * k.samples))
    found = {} if unmixings is None else {"unmixing": unmixings[item].clone()}
    if _is_whole((mask != 0).flatten(0, 1).all(0)):
        images = fft(y, k.samples, inverse=True)
        images = mixed(found["unmixing"], images, 1).norm(dim=1) if found else images.abs()
        return found | {"x": resized(images, shape).squeeze(0), "whole": torch.tensor(True)}
    if stored is not None and stored.shape[-k.samples :] != shape:  # k-space was padded
        spectrum = resized(fft(stored, k.samples), shape)
        stored = fft(spectrum, k.samples, inverse=True).abs()
    return {} if stored is None else found | {"x": stored}


def _is_whole(mask: Tensor) -> bool:
    """Whether no line has a gap between its first and last sample, and most lines are there."""
    for axis in range(mask.ndim):
        starts = mask.int().diff(dim=axis, prepend=torch.zeros_like(mask.narrow(axis, 0, 1))) > 0
        if (starts.sum(axis) > 1).float().mean() > 0.1:
            return False
    return bool(mask.sum() >= _FULL * math.prod(mask.shape))
