"""Norm balls and their differentiable Euclidean projections."""

from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import (
    Module,
    divide,
    dot,
    each,
    has_values,
    last_axes,
    like,
    magnitude,
    norm,
    readable,
)
from ..operators.analysis.differences import Gradient
from .shrinkage import clip, soft_threshold


class Ball(Module):
    """The signals whose norm is at most `radius`: a number, or one per batch item."""

    radius: Tensor

    def __init__(self, radius: Any) -> None:
        super().__init__()
        radius = checks.nonnegative("radius", radius)
        if isinstance(radius, torch.nn.Parameter):
            self.radius = radius
        else:
            self.register_buffer("radius", radius)

    def measure(self, x: Tensor) -> Tensor:
        """The norm of each item of `(batch, ...)`."""
        raise NotImplementedError

    def nearest(self, x: Tensor, radius: Tensor) -> Tensor:
        """Project each item of `(batch, ...)` on the ball of its own radius."""
        raise NotImplementedError

    def project(self, x: Any, ndim: int = 1) -> Tensor:
        """The nearest point of the ball; the last `ndim` axes of `x` are one signal."""
        x = checks.finite("x", checks.signal("x", x))
        batch = x.shape[: -checks.integer("ndim", ndim, 1, x.ndim)]
        radius = like(checks.per_item("radius", self.radius, batch), x).to(x.device)
        return self.nearest(x.reshape(-1, *x.shape[-ndim:]), radius.reshape(-1)).reshape(x.shape)


def onto_l1_ball(x: Tensor, radius: Tensor, axis: int | None = None) -> Tensor:
    """Soft-threshold so that the magnitudes (of vectors along `axis`) sum to at most `radius`."""
    size = magnitude(x, axis).flatten(1)

    def threshold(above: Tensor) -> Tensor:
        return (((size * above).sum(1) - radius) / above.sum(1).clamp(min=1)).clamp(min=0)[:, None]

    with torch.no_grad():
        if size.device.type == "cpu" and has_values(size):
            # Newton's method on the threshold (Michelot 1986) is exact after a few passes.
            above, count = like(size >= size.amax(1, keepdim=True) - radius[:, None], size), -1
            while count != (count := int(above.count_nonzero())):
                above = above * (size >= threshold(above))
        else:
            ordered = size.sort(1, descending=True).values
            ranks = torch.arange(1, size.shape[1] + 1, device=x.device)
            above = like(
                size >= ((ordered.cumsum(1) - radius[:, None]) / ranks).amax(1, keepdim=True), size
            )
    level = torch.where(radius > 0, threshold(above)[:, 0], size.detach().amax(1))
    return soft_threshold(x, each(level, x), axis)


class L1Ball(Ball):
    """sum |x_i| <= radius.

    Examples:
        >>> cs.L1Ball(1.0).project(torch.tensor([2.0, -1.0]))
        tensor([1., 0.])
    """

    def measure(self, x: Tensor) -> Tensor:
        return magnitude(x).flatten(1).sum(1)

    def nearest(self, x: Tensor, radius: Tensor) -> Tensor:
        return onto_l1_ball(x, radius)


class L2Ball(Ball):
    """||x||_2 <= radius.

    Examples:
        >>> cs.L2Ball(1.0).project(torch.tensor([3.0, 4.0]))
        tensor([0.6000, 0.8000])
    """

    def measure(self, x: Tensor) -> Tensor:
        return norm(x)

    def nearest(self, x: Tensor, radius: Tensor) -> Tensor:
        return clip(x.flatten(1), radius[:, None], axis=1).view_as(x)


class LinfBall(Ball):
    """max |x_i| <= radius.

    Examples:
        >>> cs.LinfBall(1.0).project(torch.tensor([3.0, -0.5]))
        tensor([ 1.0000, -0.5000])
    """

    def measure(self, x: Tensor) -> Tensor:
        return magnitude(x).flatten(1).amax(1)

    def nearest(self, x: Tensor, radius: Tensor) -> Tensor:
        return clip(x, each(radius, x))


class TVBall(Ball):
    """Total variation at most `radius`, with no difference across the border.

    The projection is iterative (accelerated dual ascent, after Fadili and Peyre 2011), and always
    lands inside the ball. A pursuit does not call it, but carries the dual variable along.

    Args:
        radius: a number, or one per batch item.
        ndim: how many trailing axes are differenced; by default two, or one for vectors.
        isotropic: sums the gradient's l2 norms, not its entries' magnitudes.
        max_iter, tol: `project` stops at a duality gap of `tol` times the squared distance.

    Examples:
        >>> cs.TVBall(1.0).project(torch.tensor([0.0, 3.0])).round(decimals=3)
        tensor([1., 2.])
    """

    def __init__(
        self,
        radius: Any,
        ndim: int | None = None,
        isotropic: bool = True,
        max_iter: int = 5000,
        tol: float = 1e-9,
    ) -> None:
        super().__init__(radius)
        self.ndim = None if ndim is None else checks.integer("ndim", ndim)
        self.isotropic, self.max_iter = isotropic, checks.integer("max_iter", max_iter)
        self.tol = checks.positive("tol", tol, zero=True)

    def differences(self, x: Tensor) -> tuple[Gradient, int | None]:
        """The gradient for a batch like `x`, and the axis along which it is grouped."""
        ndim = checks.integer("the TV ball's ndim", self.ndim or min(x.ndim - 1, 2), 1, x.ndim - 1)
        return Gradient(ndim, periodic=False), -ndim - 1 if self.isotropic else None

    def measure(self, x: Tensor) -> Tensor:
        D, axis = self.differences(x)
        return magnitude(D(x), axis).flatten(1).sum(1)

    def project(self, x: Any, ndim: int | None = None) -> Tensor:
        """The nearest point of the ball; the last `ndim` axes of `x` are one signal."""
        return super().project(x, ndim or self.ndim or min(checks.tensor("x", x).ndim, 2))

    def nearest(self, x: Tensor, radius: Tensor) -> Tensor:
        D, axis = self.differences(x)
        bound, tol = 4 * D.ndim, max(self.tol, 10 * torch.finfo(x.dtype).eps)
        dual = ahead = torch.zeros_like(D(x))
        age = torch.zeros_like(radius)
        for step in range(self.max_iter):
            ascent = bound * ahead + D(x - D.H(ahead))
            previous, dual = dual, (ascent - onto_l1_ball(ascent, radius, axis)) / bound
            uphill = dot(ahead - dual, dual - previous) > 0
            age = torch.where(uphill, 0, age + 1)
            ahead = dual + each(age / (age + 3), dual) * (dual - previous)
            if step % 20 == 19 and readable(x):
                with torch.no_grad():
                    move = D.H(dual)
                    distance = norm(self._shrunk(x - move, radius) - x) ** 2 / 2
                    largest = magnitude(dual, axis).flatten(1).amax(1)
                    lower = dot(move, x - move / 2) - radius * largest
                    if (distance - lower <= tol * distance).all():
                        break
        return self._shrunk(x - D.H(dual), radius)

    def _shrunk(self, x: Tensor, radius: Tensor) -> Tensor:
        """`x` drawn towards its mean until it is inside."""
        mean = x.mean(last_axes(self.differences(x)[0].ndim), keepdim=True)
        variation = self.measure(x)
        return x + each(divide((variation - radius).clamp(min=0), variation), x) * (mean - x)
