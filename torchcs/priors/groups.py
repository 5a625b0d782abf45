"""What the nonlocal models share: blocks, the search for similar ones, and putting them back."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks as checks
from .._precision import full_precision
from .._tensors import Along, chunk, like, on_cpu
from ..kernels import cores
from ..operators.joint import Channels
from .base import Annealed, Scale
from .channels import components

_CHUNK = 2**22  # values in the largest temporary of the tensor path
_GUIDES = 4  # components that blocks are matched on


class Schedule(NamedTuple):
    """How `RCoS` leads a model. Levels are relative to the first estimate's standard deviation."""

    first: float
    last: float
    relaxation: float = 1.0
    trust: Tensor | float = 0.8  # in the filtered image, if it had the noise of the data
    floor: Tensor | float = 1.0  # the last level, over the noise
    local: bool = True  # whether it needs total variation beside it
    lit: bool = False  # whether `first` follows the bright parts, where most of the field is empty


class Grouped(Annealed):
    """A denoiser that filters groups of similar blocks."""

    def forward(self, x: Any, sigma: float) -> Tensor:
        """Denoise `(..., H, W)`, whose noise has standard deviation `sigma`."""
        x = checks.finite("x", checks.signal("x", x))[None]
        level = like(checks.nonnegative("sigma", sigma), x).to(x.device).reshape(1)
        return self.shrink(x, level, Scale(torch.ones_like(level), level), None, None)[0][0]

    def _schedule(self, channels: Channels | None, share: Tensor, spread: Tensor) -> Schedule:
        """For `share` measurements a pixel, of which about one in `spread` says something new."""
        raise NotImplementedError

    def _clean(
        self, planes: Tensor, levels: Tensor, channels: Channels | None, memory: Any
    ) -> tuple[Tensor, Any]:
        """Filter `(batch, images, components, frames, H, W)`, at one level for each image."""
        raise NotImplementedError

    def shrink(
        self, z: Tensor, level: Tensor, scale: Scale, axis: Along, memory: Any
    ) -> tuple[Tensor, Any]:
        if z.ndim < 3:
            raise ValueError(
                f"the nonlocal model needs images, but one signal has shape {tuple(z.shape[1:])}"
            )
        channels, back = scale.channels, None
        planes = z.reshape(-1, z.shape[-3] if channels else 1, *z.shape[-2:])
        if channels and not channels.moving:
            planes, back = components(planes)
        planes = planes.unflatten(0, (len(z), -1)).unsqueeze(3 if back else 2)
        levels = level.unsqueeze(1).expand(planes.shape[:2]).flatten()
        clean, memory = self._clean(planes, levels, channels, memory)
        clean = clean.flatten(2, 3).flatten(0, 1)
        return (back(clean) if back else clean).reshape(z.shape), memory


def as_parts(planes: Tensor) -> Tensor:
    """`(n, components, parts, frames, H, W)`, real: a complex image has two parts."""
    planes = planes.flatten(0, 1)
    return (
        torch.stack([planes.real, planes.imag], 2) if planes.is_complex() else planes.unsqueeze(2)
    )


def from_parts(parts: Tensor, planes: Tensor) -> Tensor:
    parts = parts.reshape(*planes.shape[:3], -1, *planes.shape[3:])
    return torch.complex(*parts.unbind(3)) if planes.is_complex() else parts.squeeze(3)


def guide(parts: Tensor, channels: Channels | None) -> Tensor:
    """What blocks are matched on. A snapshot leaves its mask in each channel: blur that away."""
    images = parts.detach()[:, :_GUIDES].flatten(1, 2)
    if not (channels and channels.mixed):
        return images
    flat = F.pad(images.flatten(1, 2), (1, 1, 1, 1), "replicate")
    flat = flat[..., :-2] + flat[..., 1:-1] + flat[..., 2:]
    return (flat[..., :-2, :] + flat[..., 1:-1, :] + flat[..., 2:, :]).view(images.shape)


class Blocks:
    """The blocks of one size in images `(n, parts, frames, H, W)`, named by their flat corners."""

    def __init__(self, images: Tensor, side: int) -> None:
        self.size, self.device = images.shape[-3:], images.device
        self.shape = min(side, self.size[1]), min(side, self.size[2])
        self.last = self.size[1] - self.shape[0], self.size[2] - self.shape[1]
        self.pixels = self._flat(*map(self._range, self.shape))

    def _range(self, *limits: int) -> Tensor:
        return torch.arange(*limits, device=self.device)

    def _flat(self, rows: Tensor, columns: Tensor) -> Tensor:
        return (rows[..., :, None] * self.size[2] + columns[..., None, :]).flatten(-2)

    def grid(self, stride: int, turn: int | None = None) -> Tensor:
        """Corners `stride` apart, out to the edges; shifted differently at each `turn`."""
        frames, lines = self._range(self.size[0]).unsqueeze(1), []
        # Multiples of these two numbers fill a square evenly (Roberts 2018).
        for last, ratio in zip(self.last, (7549, 5698)):
            early = 0 if turn is None else (turn + 7 * frames) * ratio % 10_000 * stride // 10_000
            places = self._range(0, last + stride + (0 if turn is None else stride - 1), stride)
            lines.append((places - early).clamp(0, last))
        return (frames * self.size[1:].numel() + self._flat(*lines)).flatten()

    def match(
        self, images: Tensor, corners: Tensor, group: int, radius: int, span: int = 1
    ) -> Tensor:
        """`(n, corners, members)`: each block's nearest neighbours, itself first in its frame.

        They come in equal numbers from `span` frames; in each, from within `radius` of the best one
        in the frame before.
        """
        span = min(span, self.size[0])
        room = (min(self.last[0], radius) + 1) * (min(self.last[1], radius) + 1)
        count = min(max(group // span, 1), room)
        if on_cpu(images):
            from ..kernels.matching import match

            arrays = images.contiguous().numpy(), corners.numpy(), self.pixels.numpy()
            threads = cores.wanted()
            return torch.from_numpy(match(*arrays, self.shape, radius, span, count, threads))
        window = (2 * radius + self.shape[0]) * (2 * radius + self.shape[1])
        at_once = max(chunk(images, 4 * _CHUNK) // (images.shape[:2].numel() * window), 1)
        found = [
            self._followed(images.flatten(2), some.expand(len(images), -1), count, radius, span)
            for some in corners.split(at_once)
        ]
        return torch.cat(found, 1)

    def _followed(
        self, images: Tensor, corners: Tensor, count: int, radius: int, span: int
    ) -> Tensor:
        area = self.size[1:].numel()
        own = corners // area - (corners // area - span // 2).clamp(0, self.size[0] - span)
        found = corners[:, :, None, None].repeat(1, 1, span, count)
        blocks = self.gather(images, corners.unsqueeze(2))[:, :, 0]
        for turn in range(span):  # the block's own frame, the later ones, then the earlier ones
            place = torch.where(own + turn < span, own + turn, span - 1 - turn)
            way = (place - own).sign()
            centres = found[..., 0].gather(2, (place - way).unsqueeze(2)).squeeze(2) + way * area
            nearest = self._nearest(images, blocks, centres, count, radius, itself=not turn)
            found.scatter_(2, place[..., None, None].expand_as(nearest), nearest)
        return found.flatten(2)

    def _nearest(
        self, images: Tensor, blocks: Tensor, centres: Tensor, count: int, radius: int, itself: bool
    ) -> Tensor:
        """|a - b|^2 = |a|^2 - 2 <a, b> + constant, which is one correlation for each block b."""
        height, width = self.size[1:]
        first, lines, outside = centres - centres % (height * width), [], []
        places = (centres - first) // width, centres % width
        for place, last, side in zip(places, self.last, self.shape):
            reach = min(radius, last)
            line = place.unsqueeze(2) + self._range(-reach, reach + side)
            outside.append(((line < 0) | (line > last))[..., : 2 * reach + 1])
            lines.append(line.clamp(0, last + side - 1))
        pixels = first.unsqueeze(2) + self._flat(*lines)
        windows = images.gather(2, pixels.flatten(1).unsqueeze(1).expand(*images.shape[:2], -1))
        sides = [line.shape[2] for line in lines]
        windows = windows.unflatten(2, (-1, *sides)).transpose(1, 2).flatten(0, 1)
        blocks = blocks.unflatten(3, self.shape).flatten(0, 1)
        level = blocks.mean((2, 3), keepdim=True)  # without it, the difference keeps its digits
        windows, blocks = windows - level, blocks - level
        with full_precision(images):
            products = F.conv2d(windows.flatten(0, 1)[None], blocks, groups=len(blocks))[0]
        distances = F.avg_pool2d(windows.square().sum(1), self.shape, 1, divisor_override=2)
        distances = (distances - products).unflatten(0, centres.shape)
        distances.masked_fill_(outside[0][..., None] | outside[1][..., None, :], torch.inf)
        rows, columns = distances.shape[2:]
        if itself:
            distances[..., rows // 2, columns // 2] = -torch.inf
        order = distances.flatten(2).topk(count, largest=False).indices
        return pixels.gather(2, order // columns * sides[1] + order % columns).unsqueeze(2)

    def _places(self, matches: Tensor, parts: int) -> Tensor:
        return (matches.unsqueeze(3) + self.pixels).flatten(1).unsqueeze(1).expand(-1, parts, -1)

    def gather(self, images: Tensor, matches: Tensor) -> Tensor:
        """From flat images, the groups `(n, groups, members, parts, pixels)`."""
        groups = images.gather(2, self._places(matches, images.shape[1]))
        return groups.unflatten(2, (*matches.shape[1:], -1)).movedim(1, 3)

    def _chunks(self, images: Tensor, matches: Tensor) -> Iterator[Tensor]:
        group = images.shape[:2].numel() * matches.shape[2] * len(self.pixels)
        return iter(matches.split(max(chunk(images, _CHUNK) // group, 1), 1))

    def filtered(
        self, images: Tensor, matches: Tensor, taper: float, levels: Tensor,
        kernel: Callable[..., Any], tensors: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    ) -> Tensor:  # fmt: skip
        """The weighted mean of the filtered blocks, each tapered by a Kaiser window.

        `tensors(groups, levels)` returns the groups filtered, and a weight for each. `kernel` does
        that and the sums at once, on the CPU.
        """
        options: dict[str, Any] = {"dtype": images.dtype, "device": images.device}
        tapers = [torch.kaiser_window(n, False, taper, **options) for n in self.shape]
        window, flat = torch.outer(*tapers).flatten(), images.flatten(2)
        if on_cpu(images, levels):
            given = flat, matches, self.pixels, window, levels
            arrays = (values.detach().contiguous().numpy() for values in given)
            total, cover = map(torch.from_numpy, kernel(*arrays, cores.wanted()))
        else:
            total, cover = torch.zeros_like(flat), torch.zeros_like(flat[:, 0])
            for some in self._chunks(images, matches):
                groups, weights = tensors(self.gather(flat, some), levels)
                blocks = (groups * (weights[..., None, None, None] * window)).movedim(3, 1)
                total = total.scatter_add(2, self._places(some, flat.shape[1]), blocks.flatten(2))
                each = weights.unsqueeze(2).expand(some.shape)
                cover = cover.scatter_add(1, some.flatten(1), each.flatten(1))
        # Corners lie a block from the end of a row and of a frame, so no shift crosses either.
        for pitch, weights in zip((self.size[2], 1), tapers):
            corners, cover = cover, cover * weights[0]
            for shift in range(1, len(weights)):
                cover[:, shift * pitch :].addcmul_(corners[:, : -shift * pitch], weights[shift])
        cover = cover.unsqueeze(1)
        mean = torch.where(cover > 0, total / cover.clamp(min=1e-12), flat)
        return mean.view(images.shape)
