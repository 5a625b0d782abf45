"""Nonlocal sparsity: similar blocks, stacked, are sparse in a 3-D transform."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks as checks
from .._tensors import each, like, matvec, on_cpu
from ..operators.sensing.cosine import dct
from .base import Annealed, Scale

_CHUNK = 2**22  # values in the largest temporary of the tensor path
_SIGMAS = 2.7  # the hard threshold, in standard deviations (Dabov et al. 2007)


class Matches(NamedTuple):
    corners: Tensor  # (batch, images in an item, groups, members)
    age: int


class Nonlocal(Annealed):
    """The nonlocal 3-D sparsity model of Zhang et al. (2012), as a prior for `ADMM` and `RCoS`.

    Each reference block is stacked with its nearest neighbours, the stack is hard-thresholded in a
    3-D DCT, and the blocks are put back, weighted by how sparse their stack was. It acts on the
    last two axes. Matches are held fixed in the backward pass, and the threshold gets the gradient
    of a sigmoid gate.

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

    def forward(self, x: Any, sigma: float) -> Tensor:
        """Denoise `(..., H, W)`, whose noise has standard deviation `sigma`."""
        x = checks.finite("x", checks.signal("x", x))[None]
        level = like(checks.nonnegative("sigma", sigma), x).to(x.device).reshape(1)
        return self.shrink(x, level, Scale(torch.ones_like(level), level), None, None)[0][0]

    def shrink(
        self, z: Tensor, level: Tensor, scale: Scale, axis: int | None, memory: Any
    ) -> tuple[Tensor, Any]:
        if z.ndim < 3:
            raise ValueError(
                f"the nonlocal model needs images, but one signal has shape {tuple(z.shape[1:])}"
            )
        images = torch.stack([z.real, z.imag] if z.is_complex() else [z], -3).flatten(0, -4)
        if memory is None or memory.age >= self.rematch:
            memory = Matches(self.match(images.detach()).unflatten(0, (len(z), -1)), 0)
        thresholds = each(_SIGMAS * level, z).expand(*z.shape[:-2], 1, 1).flatten()
        clean = self.filter(images, memory.corners.flatten(0, 1), thresholds)
        clean = torch.complex(*clean.unbind(1)) if z.is_complex() else clean
        return clean.reshape(z.shape), Matches(memory.corners, memory.age + 1)

    def _geometry(self, images: Tensor) -> tuple[tuple[int, int], Tensor, Tensor]:
        """The block's shape, its pixels' flat offsets, and the reference blocks' flat corners."""
        shape, width = images.shape[-2:], images.shape[-1]
        block = (min(self.block, shape[0]), min(self.block, shape[1]))
        inner = [torch.arange(side, device=images.device) for side in block]
        lasts, step = [n - side for n, side in zip(shape, block)], self.stride
        starts = [torch.arange(0, n + step, step, device=images.device).clamp(max=n) for n in lasts]
        pixels, corners = ((p[0][:, None] * width + p[1]).flatten() for p in (inner, starts))
        return block, pixels, corners

    def match(self, images: Tensor) -> Tensor:
        """For `(n, parts, H, W)`, flat corners `(n, groups, members)`, the reference first."""
        block, pixels, corners = self._geometry(images)
        rows, columns = (n - side + 1 for n, side in zip(images.shape[-2:], block))
        count = min(self.group, min(rows, self.radius + 1) * min(columns, self.radius + 1))
        if on_cpu(images):
            from ..kernels.groups import match

            arrays = images.contiguous().numpy(), corners.numpy(), pixels.numpy()
            return torch.from_numpy(
                match(*arrays, block, self.radius, count, torch.get_num_threads())
            )

        width, reach = images.shape[-1], (min(self.radius, rows - 1), min(self.radius, columns - 1))
        row, column = corners // width, corners % width
        padded = F.pad(images, (reach[1], reach[1], reach[0], reach[0]))
        best = images.new_full((len(images), len(corners), count), torch.inf)
        found = corners[:, None].expand(best.shape)
        shifts = torch.arange(-reach[1], reach[1] + 1, device=images.device)
        at_once = max(_CHUNK // images.numel(), 1)
        for down in range(-reach[0], reach[0] + 1):
            band = padded.narrow(2, reach[0] + down, images.shape[2])
            views = band.unfold(3, width, 1).transpose(2, 3)
            for right, shifted in zip(shifts.split(at_once), views.split(at_once, 2)):
                squares = (shifted - images.unsqueeze(2)).square().sum(1)
                sums = F.avg_pool2d(F.avg_pool2d(squares, (block[0], 1), 1), (1, block[1]), 1)
                distance = sums[:, :, row, column].mT
                r, c = row[:, None] + down, column[:, None] + right
                distance = distance.masked_fill(
                    (r < 0) | (r >= rows) | (c < 0) | (c >= columns), torch.inf
                )
                distance = distance.masked_fill((right == 0) & (down == 0), -1)
                best, order = torch.cat([best, distance], 2).topk(count, largest=False)
                places = (r * width + c).expand(distance.shape)
                found = torch.cat([found, places], 2).gather(2, order)
        return found

    def filter(self, images: Tensor, matches: Tensor, thresholds: Tensor) -> Tensor:
        """Threshold the groups `matches` of `(n, parts, H, W)`, at one threshold per image."""
        block, pixels, _ = self._geometry(images)
        options: dict[str, Any] = {"dtype": images.dtype, "device": images.device}
        transforms = [dct(torch.eye(n, **options)).T for n in (matches.shape[2], *block)]
        # Tapering each block hides its edges.
        taper = [torch.kaiser_window(n, False, 2.0, **options) for n in block]
        window = torch.outer(*taper).flatten()
        if on_cpu(images, thresholds):
            from ..kernels.groups import threshold

            given = images, matches, pixels, window, thresholds
            arrays = (v.detach().contiguous().numpy() for v in given)
            x, m, p, w, t = arrays
            sums = torch.from_numpy(
                threshold(x, m, p, [v.numpy() for v in transforms], w, t, torch.get_num_threads())
            )
        else:
            sums = _threshold_tensors(
                images.flatten(2), matches, pixels, transforms, window, thresholds
            )
        sums = sums.unflatten(2, images.shape[2:])
        cover = sums[:, -1:]
        for axis, weights in zip(
            (2, 3), taper
        ):  # corners lie a block from the end, so nothing wraps
            shifted = [weight * cover.roll(shift, axis) for shift, weight in enumerate(weights)]
            cover = sum(shifted, 0 * cover)
        return sums[:, :-1] / cover


def _threshold_tensors(
    images: Tensor,
    matches: Tensor,
    pixels: Tensor,
    transforms: list[Tensor],
    window: Tensor,
    thresholds: Tensor,
) -> Tensor:
    """What `kernels.groups.threshold` computes, in chunks of groups."""
    (n, parts, _), members = images.shape, matches.shape[2]
    across = transforms[0]
    within = torch.kron(transforms[1].contiguous(), transforms[2].contiguous())
    limit = thresholds.reshape(n, 1, 1, 1, 1) ** 2
    mean = (torch.arange(members * len(pixels), device=images.device) == 0).view(members, -1)
    total, cover = torch.zeros_like(images), torch.zeros_like(images[:, 0])
    for chunk in matches.split(max(_CHUNK // (n * parts * members * len(pixels)), 1), 1):
        places = (chunk.unsqueeze(3) + pixels).flatten(1).unsqueeze(1).expand(n, parts, -1)
        groups = images.gather(2, places).view(n, parts, -1, members, len(pixels))
        coefficients = matvec(across, matvec(within, groups).mT).mT
        power = coefficients.square().sum(1, keepdim=True)
        gate = like((power > limit) | mean, images)
        weight = 1 / gate.sum((3, 4), keepdim=True)
        if limit.requires_grad:
            soft = torch.sigmoid(3 * (power.detach() / limit - 1).clamp(max=10)) * ~mean
            gate = gate + (soft - soft.detach())
        blocks = matvec(within.T, matvec(across.T, (coefficients * gate).mT).mT) * (weight * window)
        total = total.scatter_add(2, places, blocks.flatten(2))
        cover = cover.scatter_add(
            1, chunk.flatten(1), weight[:, 0, :, :, 0].expand(chunk.shape).flatten(1)
        )
    return torch.cat([total, cover.unsqueeze(1)], 1)
