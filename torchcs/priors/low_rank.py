"""Nonlocal low rank: similar blocks, side by side, make a matrix with few large singular values."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._precision import full_precision
from ..operators.joint import Channels
from .channels import LEAST
from .groups import Blocks, Grouped, Schedule, as_parts, from_parts, guide
from .phase import smooth_phase

_EDGE = 1.5  # tau over the largest eigenvalue that noise alone would give the Gram matrix
_TAPER = 2.4
_PHASE_WIDTH = 12  # cycles across the image


class Pass(NamedTuple):
    """The groups of one step."""

    block: int
    group: int
    stride: int
    radius: int
    span: int = 1  # frames that a group is drawn from
    stacked: bool = False  # whether a block holds all components, or each has a group of its own


_IMAGE = (
    Pass(4, 24, 3, 23, stacked=True),
    Pass(6, 48, 5, 11),
    Pass(3, 16, 2, 11, stacked=True),
    Pass(9, 56, 8, 23),
    Pass(4, 24, 3, 11, stacked=True),
    Pass(6, 48, 5, 23),
    Pass(3, 16, 3, 23, stacked=True),
    Pass(8, 40, 7, 11),
)
_CUBE = Pass(3, 24, 4, 7), Pass(6, 32, 7, 7), Pass(4, 32, 5, 7)
_VIDEO = Pass(6, 56, 10, 7, 8), Pass(8, 40, 12, 7, 4), Pass(8, 48, 12, 3, 8)
# In a snapshot light has to move between channels, which takes a high level and long strides.
_LEVELS = {
    _IMAGE: Schedule(first=0.6, last=0.03, relaxation=1.35, local=False),
    _CUBE: Schedule(first=4.0, last=0.06, relaxation=1.9, local=False, lit=True),
    _VIDEO: Schedule(first=0.7, last=0.025, relaxation=1.6, local=False),
}


class LowRank(Grouped):
    """Nonlocal low rank (Dong et al. 2014; Gu et al. 2014), as a model for `RCoS` or `ADMM`.

    K similar blocks of p x p pixels, less their mean, are the rows of Y. With G the Gram matrix on
    its smaller side, and s the noise level,

        Y <- Y (3 T^2 - 2 T^3),   T = G (G + tau)^-1,   tau = 1.5 sqrt(5 / p) s^2 (p + sqrt K)^2

    keeps the singular values that stand above the noise and removes the rest, smoothly and without
    an SVD. The sizes of blocks and groups change from step to step, and their grid shifts, so that
    no pattern of errors lasts. Matches are held fixed in the backward pass.

    It sees the channels of a `Joint` operator, the bands of a cube and the slices of a volume
    together. A complex image is turned by its smooth phase first.

    Args:
        spacing: multiplies the distance between reference blocks: 2 is four times as fast.
        steps, first, last: in `ADMM`, as for `Denoiser`.

    Examples:
        >>> x = cs.phantoms.photograph("camera", 64)
        >>> A = cs.Scrambled(x.shape, ratio=0.3, seed=0)
        >>> bool(cs.psnr(cs.RCoS(cs.LowRank())(A(x), A), x) > 30)
        True
    """

    _joins = True

    def __init__(
        self, spacing: float = 1.0, steps: int = 60, first: float = 0.4, last: float = 0.015
    ) -> None:
        super().__init__(steps, first, last)
        self.spacing = checks.positive("spacing", spacing)

    def _schedule(self, channels: Channels | None, share: Tensor, spread: Tensor) -> Schedule:
        plan = _LEVELS[_passes(channels) if channels and channels.mixed else _IMAGE]
        # Few measurements let little noise into each pixel.
        trust, floor = 0.36 * (share / spread).clamp(max=1) ** 0.2, 0.7 * share.clamp(max=1) ** 0.5
        return plan._replace(trust=trust, floor=floor)

    def _clean(
        self, planes: Tensor, levels: Tensor, channels: Channels | None, memory: Any
    ) -> tuple[Tensor, Any]:
        turn, many = memory or 0, planes.shape[2] >= LEAST
        passes = _passes(channels)
        block, group, stride, radius, span, stacked = passes[turn % len(passes)]
        phase: Tensor | float = 1.0
        if planes.is_complex():  # which leaves little in the imaginary part
            phase = smooth_phase(planes.detach(), [_PHASE_WIDTH / n for n in planes.shape[-2:]])
            planes, levels = planes * phase.conj(), levels * 0.5**0.5
        parts = as_parts(planes)
        images, blocks = parts.flatten(1, 2), Blocks(parts, block)
        corners = blocks.grid(max(round(stride * self.spacing), 1), turn)
        matches = blocks.match(guide(parts, channels), corners, group, radius, span)
        apart = [images] if stacked and not many else images.split(1, 1)
        clean = torch.cat([_filter(blocks, some, matches, levels) for some in apart], 1)
        return from_parts(clean, planes) * phase, turn + 1


def _passes(channels: Channels | None) -> tuple[Pass, ...]:
    moving, mixed = channels or (False, False)
    return _VIDEO if moving else _CUBE if mixed else _IMAGE


def _filter(blocks: Blocks, images: Tensor, matches: Tensor, levels: Tensor) -> Tensor:
    sides = images.shape[1] * len(blocks.pixels), matches.shape[2]
    # Aliasing is not white, and small blocks bear more of a threshold than large ones.
    taus = (
        _EDGE
        * (25 / len(blocks.pixels)) ** 0.25
        * (levels * (sides[0] ** 0.5 + sides[1] ** 0.5)) ** 2
    )
    floor = 8 * torch.finfo(images.dtype).eps  # of G's trace: below it G is rounding error

    def kernel(*arrays: Any) -> Any:
        from ..kernels.low_rank import shrink

        return shrink(floor, *arrays)

    def tensors(groups: Tensor, taus: Tensor) -> tuple[Tensor, Tensor]:
        mean = groups.mean(2, keepdim=True)
        Y = (groups - mean).flatten(3)
        tall = Y.shape[2] >= Y.shape[3]
        Y = _shrunk(Y, taus, floor) if tall else _shrunk(Y.mT, taus, floor).mT
        return mean + Y.reshape(groups.shape), groups.new_ones(groups.shape[:2])

    return blocks.filtered(images, matches, _TAPER, taus, kernel, tensors)


def _shrunk(Y: Tensor, taus: Tensor, floor: float) -> Tensor:
    with full_precision(Y):
        G, eye = Y.mT @ Y, torch.eye(Y.shape[3], dtype=Y.dtype, device=Y.device)
        trace = G.diagonal(0, 2, 3).sum(2)
        tau = (taus.unsqueeze(1) + floor * trace + 1e-30)[..., None, None]
        T = eye - torch.linalg.inv_ex(G / tau + eye).inverse
        return Y @ (T @ T @ (3 * eye - 2 * T))
