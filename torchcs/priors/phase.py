"""The smooth phase that most complex images have."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._tensors import divide, last_axes, magnitude


def smooth_phase(x: Tensor, bandwidths: Sequence[float]) -> Tensor:
    """That of `x` after a Gaussian low-pass, with a width in cycles a pixel for each last axis."""
    axes = last_axes(len(bandwidths))
    frequencies = torch.fft.fftn(x, dim=axes)
    for axis, width in zip(axes, bandwidths):
        cycles = torch.fft.fftfreq(x.shape[axis], device=x.device, dtype=x.real.dtype)
        frequencies = frequencies * torch.exp(-((cycles / width) ** 2)).view(-1, *[1] * (-1 - axis))
    low = torch.fft.ifftn(frequencies, dim=axes)
    size = magnitude(low)
    return torch.where(size > 1e-12, divide(low, size), 1)
