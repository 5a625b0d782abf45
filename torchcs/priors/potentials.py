"""Potentials with closed-form proximal maps (Bostan, Kamilov and Unser 2012)."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import Along, divide, each, like, magnitude
from .base import Prior, Scale
from .shrinkage import soft_threshold


class Separable(Prior):
    """A potential sum_k Phi(|u_k|) on analysis coefficients. Calling it gives Phi(|u|)."""

    on_images = False

    def prox(self, z: Any, weight: Any, axis: int | None = None) -> Tensor:
        """argmin_u ||u - z||^2 / 2 + weight * Phi(|u|).

        Args:
            z: real or complex, of any shape.
            weight: a number, or one for each index of the first axis.
            axis: makes the vectors along this axis, not single entries, the arguments of Phi.
        """
        z = checks.signal("z", z)
        weight = like(checks.nonnegative("weight", weight), z).to(z.device)
        if weight.ndim:
            return self.proximal(z, weight, torch.ones_like(weight), axis)
        axis = None if axis is None else axis % z.ndim + 1
        return self.proximal(
            z.reshape(1, *z.shape or (1,)), weight[None], weight.new_ones(1), axis
        ).view_as(z)

    def proximal(self, z: Tensor, strength: Tensor, unit: Tensor, axis: Along) -> Tensor:
        """`prox(unit * z, strength) / unit` for a batch, without leaving the solver's units."""
        size = magnitude(z, axis)
        return z * divide(self.shorten(size, each(strength, z), each(unit, z)), size)

    def shorten(self, size: Tensor, strength: Tensor, unit: Tensor) -> Tensor:
        """`proximal` for magnitudes."""
        raise NotImplementedError

    def level(self, magnitudes: Tensor, sigma: Tensor, index: int) -> Tensor:
        # The mean is the maximum-likelihood scale of a Laplace law. The noise keeps it from
        # collapsing: more smoothing would lower the mean, which would ask for more smoothing.
        return (magnitudes.flatten(1).mean(1) + 0.8 * sigma).clamp(min=1e-4)

    def shrink(
        self, z: Tensor, level: Tensor, scale: Scale, axis: Along, memory: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        return self.proximal(z, self.strength(level, scale), scale.unit, axis), None


class Tikhonov(Separable):
    """The Gaussian potential Phi(u) = u^2.

    Examples:
        >>> cs.Tikhonov().prox(torch.tensor([3.0]), 1.0)
        tensor([1.])
    """

    convex = True

    def forward(self, u: Tensor) -> Tensor:
        return u.abs() ** 2

    def strength(self, level: Tensor, scale: Scale) -> Tensor:
        return torch.full_like(level, 0.5)

    def proximal(self, z: Tensor, strength: Tensor, unit: Tensor, axis: Along) -> Tensor:
        return z / each(1 + 2 * strength, z)


class Laplace(Separable):
    """The potential Phi(u) = |u|: total variation, when it acts on the gradient.

    Examples:
        >>> cs.Laplace().prox(torch.tensor([3 + 4j]), 1.0)
        tensor([2.4000+3.2000j])
    """

    convex = True

    def forward(self, u: Tensor) -> Tensor:
        return u.abs()

    def strength(self, level: Tensor, scale: Scale) -> Tensor:
        return level * scale.unit

    def proximal(self, z: Tensor, strength: Tensor, unit: Tensor, axis: Along) -> Tensor:
        return soft_threshold(z, each(strength / unit, z), axis)


class Student(Separable):
    """Student's potential Phi(u) = log(1 + u^2 / eps^2), which is not convex.

    The degrees of freedom only scale it, so they are part of the weight; with one it is the Cauchy
    potential. The proximal map is the best real root of a cubic.

    Args:
        eps: the width, in the image's units. By default `ADMM` takes 0.15 of the mean
            coefficient, and `prox` takes 1.

    Examples:
        >>> cs.Student(eps=0.1).prox(torch.tensor([0.5, 5.0]), 0.5)
        tensor([0.0050, 4.7914])
    """

    def __init__(self, eps: float | None = None) -> None:
        super().__init__()
        self.eps = None if eps is None else checks.positive("eps", eps)

    def forward(self, u: Tensor) -> Tensor:
        return torch.log1p((u.abs() / (self.eps or 1.0)) ** 2)

    def _width(self, scale: Scale) -> Tensor:
        return 0.15 * scale.typical if self.eps is None else self.eps / scale.unit

    def strength(self, level: Tensor, scale: Scale) -> Tensor:
        return (level**2 + self._width(scale) ** 2) / 2 * scale.unit**2

    def shrink(
        self, z: Tensor, level: Tensor, scale: Scale, axis: Along, memory: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        width, size = each(self._width(scale), z), magnitude(z, axis)
        strength = (1 + (each(level, z) / width) ** 2) / 2
        return z * divide(width * _student_root(size / width, strength), size), None

    def shorten(self, size: Tensor, strength: Tensor, unit: Tensor) -> Tensor:
        eps = self.eps or 1.0
        return eps / unit * _student_root(size * unit / eps, strength / eps**2)


def _student_root(z: Tensor, strength: Tensor) -> Tensor:
    """argmin_u (u - z)^2 / 2 + strength log(1 + u^2): a root of u^3 - z u^2 + (1 + 2 s) u - z."""

    def newton(u: Tensor, z: Tensor, s: Tensor) -> Tensor:
        spread = 1 + u * u
        slope = (1 + 2 * s * (2 / spread - 1) / spread).detach()
        return u - divide(u - z + 2 * s * u / spread, slope)

    with torch.no_grad():
        # Cardano's formula cancels badly in single precision.
        exact = torch.float32 if z.device.type == "mps" else torch.float64
        a, s = z.to(exact), strength.to(exact)
        third = a / 3
        p, q = (1 + 2 * s) / 3 - third**2, third * (third**2 + 1 - s)
        discriminant = q * q + p**3
        cube = (q.abs() + discriminant.clamp(min=0).sqrt()).pow(1 / 3).clamp(min=1e-30)
        only = third + torch.copysign(torch.ones_like(q), q) * (cube - p / cube)
        radius = (-p).clamp(min=1e-20).sqrt()
        angle = (q / radius**3).clamp(-1, 1).acos() / 3
        large = third + 2 * radius * angle.cos()
        small = newton((third + 2 * radius * (angle + 2 * math.pi / 3).cos()).clamp(min=0), a, s)
        costs = [(u - a) ** 2 / 2 + s * torch.log1p(u * u) for u in (small, large)]
        best = torch.where(discriminant > 0, only, torch.where(costs[0] <= costs[1], small, large))
    # At a root, a Newton step moves nothing but has the implicit function's derivative.
    return newton(best.to(z.dtype), z, strength)
