"""What a real camera adds to a snapshot `(..., H, W)`: a dark level, and errors of its mask."""

from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from .._tensors import divide

_SHADED = 0.1  # of the mean throughput: pixels below it see few bands, at the shear's two ends
_WINDOW = 7  # pixels over which the mask's pattern is averaged away


def dark_level(y: Tensor, throughput: Tensor) -> Tensor:
    """What a pixel would read that no light reaches, `(..., 1, 1)`; zero unless that is clear.

    It is the intercept of a line through the most shaded pixels.
    """

    def total(values: Tensor) -> Tensor:
        return (values * shaded).sum((-2, -1), keepdim=True)

    shaded = (throughput < _SHADED * throughput.mean((-2, -1), keepdim=True)).expand(y.shape)
    peak = y.abs().amax((-2, -1), keepdim=True)
    y, count = divide(y, peak), total(torch.ones_like(y))
    mean_t, mean_y = divide(total(throughput), count), divide(total(y), count)
    t, spread = throughput - mean_t, total((throughput - mean_t) ** 2)
    slope = divide(total(t * y), spread)
    level, scatter = mean_y - slope * mean_t, divide(total((y - mean_y - slope * t) ** 2), count)
    error = (scatter * (divide(1.0, count) + divide(mean_t**2, spread))).sqrt()
    return torch.where((count >= 100) & (level > 10 * error + 1e-4), level * peak, 0)


def relative_weights(y: Tensor) -> Tensor:
    """One over the error, if that follows the light, as a mask's does; 1 at the median pixel."""
    flat = y.reshape(-1, 1, *y.shape[-2:]).clamp(min=0)
    light = F.avg_pool2d(flat, _WINDOW, 1, _WINDOW // 2, count_include_pad=False)
    error = (divide(light, light.mean((2, 3), keepdim=True)) + 0.1).flatten(1)
    return (error.median(1, keepdim=True).values / error).view(y.shape)


def check_alignment(y: Tensor, mask: Tensor, throughput: Callable[[Tensor], Tensor]) -> None:
    """Refuse snapshots in which the mask shows far more clearly when it is turned or moved."""
    if y.is_complex() or mask.is_complex() or mask.shape[-2] * mask.shape[-1] < 256:
        return
    others = {"upside down": mask.flip(-2), "mirrored": mask.flip(-1)}
    others |= {"turned by 180 degrees": mask.flip(-2, -1)}
    others |= {"transposed": mask.mT} if mask.shape[-2] == mask.shape[-1] else {}
    for axis, (back, on) in {-2: ("up", "down"), -1: ("left", "right")}.items():
        others[f"one pixel {back}"], others[f"one pixel {on}"] = (
            mask.roll(n, axis) for n in (-1, 1)
        )
    least = 2 * max(_imprint(y, throughput(mask)), 0.15)
    for how, other in others.items() if least < 1 else ():
        if _imprint(y, throughput(other)) > least:
            raise ValueError(f"the pattern in the snapshots is that of `mask`, but {how}")


def _imprint(y: Tensor, throughput: Tensor) -> float:
    """How strongly a mask's pattern shows in the snapshots: the correlation of fine detail."""
    y, throughput = divide(y, y.abs().max()), throughput.to(y).expand_as(y)
    a, b = (image.diff(dim=-1).diff(dim=-2).flatten() for image in (y, throughput))
    return float(divide(a @ b, a.norm() * b.norm()))
