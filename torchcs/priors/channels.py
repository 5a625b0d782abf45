"""Channels as a few principal components, in which most of a scene lies."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors import on_cpu

LEAST = 5  # components that are always kept
_MOST = 20
_FAINTEST = 5e-4  # of the first component's power, that a further one needs
_BIN = 3  # pixels that are averaged, so that aliasing and noise do not choose the components


def components(z: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """`(n, channels, H, W)` along its principal axes, strongest first; and the way back.

    The axes come from the data, so a narrow line gets one of its own. They are held fixed in the
    backward pass.
    """
    coarse = z.detach()
    bins = [min(_BIN, n) for n in z.shape[-2:]]
    parts = (coarse.real, coarse.imag) if z.is_complex() else (coarse,)
    binned = [F.avg_pool2d(part, bins).flatten(2) for part in parts]
    coarse = torch.complex(*binned) if z.is_complex() else binned[0]
    power, axes = torch.linalg.eigh((coarse @ coarse.mH).nan_to_num(0, 0, 0))
    power, axes = power.flip(1)[:, :_MOST], axes.flip(2)[:, :, :_MOST]
    kept = power > _FAINTEST * power[:, :1]
    kept[:, :LEAST] = True
    axes = axes * kept.unsqueeze(1)
    if on_cpu(axes):  # elsewhere, counting would mean waiting for the device
        axes = axes[:, :, : int(kept.sum(1).max())]

    def mixed(matrix: Tensor, x: Tensor) -> Tensor:
        return (matrix @ x.flatten(2)).unflatten(2, x.shape[2:])

    return mixed(axes.mH, z), lambda x: mixed(axes, x)
