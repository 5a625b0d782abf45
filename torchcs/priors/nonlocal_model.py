"""Nonlocal sparsity: similar blocks, stacked, are sparse in a 3-D transform."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import like, matvec
from ..operators.joint import Channels
from ..operators.sensing.cosine import dct
from .groups import Blocks, Grouped, Schedule, as_parts, from_parts, guide

_SPAN, _FOLLOW = 5, 7  # frames that a group is drawn from, and how far a block is followed
_SIGMAS = 2.7  # the hard threshold, in standard deviations (Dabov et al. 2007)


class Matches(NamedTuple):
    corners: Tensor  # (batch, images in an item, groups, members)
    age: int


class Nonlocal(Grouped):
    """The nonlocal 3-D sparsity model of Zhang et al. (2012), as a prior for `ADMM` and `RCoS`.

    Each reference block is stacked with its nearest neighbours, the stack is hard-thresholded in a
    3-D DCT, and the blocks are put back, weighted by how sparse their stack was. It acts on the
    last two axes, and on the channels of a `Joint` operator. Matches are held fixed in the backward
    pass, and the threshold gets the gradient of a sigmoid gate.

    Args:
        block: the side of a block.
        stride: the distance between reference blocks.
        group: blocks in a stack.
        radius: how far a neighbour may be, in pixels along each axis.
        rematch: how many steps a set of matches serves.
        steps, first, last: in `ADMM`, as for `Denoiser`.

    Examples:
        >>> clean = cs.phantoms.photograph("brick", 64)
        >>> noisy = clean + 0.1 * torch.randn(64, 64)
        >>> bool(cs.psnr(cs.Nonlocal()(noisy, sigma=0.1), clean) > 24)
        True
    """

    def __init__(
        self, block: int = 8, stride: int = 3, group: int = 10, radius: int = 20, rematch: int = 5,
        steps: int = 60, first: float = 0.4, last: float = 0.015,
    ) -> None:  # fmt: skip
        super().__init__(steps, first, last)
        self.block = checks.integer("block", block, 1, 64)
        self.stride = checks.integer("stride", stride, 1, block)
        self.group = checks.integer("group", group, 1, 256)
        self.radius = checks.integer("radius", radius)
        self.rematch = checks.integer("rematch", rematch)

    def _schedule(self, channels: Channels | None, share: Tensor, spread: Tensor) -> Schedule:
        return Schedule(first=0.4, last=0.025)

    def _clean(
        self, planes: Tensor, levels: Tensor, channels: Channels | None, memory: Any
    ) -> tuple[Tensor, Any]:
        parts = as_parts(planes)
        if memory is None or memory.age >= self.rematch:
            memory = Matches(self.match(guide(parts, channels)).unflatten(0, planes.shape[:2]), 0)
        shared = memory.corners.flatten(0, 1), _SIGMAS * levels
        clean = torch.stack([self.filter(component, *shared) for component in parts.unbind(1)], 1)
        return from_parts(clean, planes), Matches(memory.corners, memory.age + 1)

    def match(self, images: Tensor) -> Tensor:
        """For `(n, parts, [frames,] H, W)`, flat corners `(n, groups, members)`."""
        images = images if images.ndim == 5 else images.unsqueeze(2)
        blocks = Blocks(images, self.block)
        radius = self.radius if images.shape[2] == 1 else min(self.radius, _FOLLOW)
        return blocks.match(images, blocks.grid(self.stride), self.group, radius, _SPAN)

    def filter(self, images: Tensor, matches: Tensor, thresholds: Tensor) -> Tensor:
        """Threshold the groups `matches` of such images, at one threshold per image."""
        stack = images if images.ndim == 5 else images.unsqueeze(2)
        blocks, options = (
            Blocks(stack, self.block),
            {"dtype": images.dtype, "device": images.device},
        )
        transforms = [dct(torch.eye(n, **options)).T for n in (matches.shape[2], *blocks.shape)]  # type: ignore[call-overload]

        def kernel(*arrays: Any) -> Any:
            from ..kernels.groups import threshold

            return threshold([matrix.numpy() for matrix in transforms], *arrays)

        def tensors(groups: Tensor, thresholds: Tensor) -> tuple[Tensor, Tensor]:
            return _thresholded(groups, thresholds, transforms)

        return blocks.filtered(stack, matches, 2.0, thresholds, kernel, tensors).view(images.shape)


def _thresholded(
    groups: Tensor, thresholds: Tensor, transforms: list[Tensor]
) -> tuple[Tensor, Tensor]:
    """`(n, groups, members, parts, pixels)` thresholded, and one over the coefficients kept."""
    across, within = transforms[0], torch.kron(*(t.contiguous() for t in transforms[1:]))
    coefficients = matvec(across, matvec(within, groups.transpose(2, 3)).mT).mT
    power, limit = coefficients.square().sum(2, keepdim=True), thresholds.view(-1, 1, 1, 1, 1) ** 2
    mean = torch.arange(power.shape[3:].numel(), device=groups.device).view(power.shape[3:]) == 0
    gate = like((power > limit) | mean, groups)
    weights = 1 / gate.sum((2, 3, 4))
    if limit.requires_grad:
        soft = torch.sigmoid(3 * (power.detach() / limit - 1).clamp(max=10)) * ~mean
        gate = gate + (soft - soft.detach())
    blocks = matvec(within.T, matvec(across.T, (coefficients * gate).mT).mT)
    return blocks.transpose(2, 3), weights
