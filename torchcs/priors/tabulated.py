"""Potentials whose proximal map comes from a look-up table."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, like
from .base import Scale
from .potentials import Separable

_NODES, _DECADES = 512, 6


class Potential(Separable):
    """Any potential, through a look-up table of its proximal map.

    The table holds z = u + weight Phi'(u) at 512 magnitudes u over six decades below the largest
    input, less those that are not the global minimum for their z. It is accurate to about 0.1%,
    and to 3% right at a jump.

    Args:
        phi: Phi, applied entry by entry to a tensor of magnitudes in the image's units. It must
            not decrease. If it is a module, its parameters can be learned.
        convex: whether Phi is convex, which spares `ADMM` the warm start.

    Examples:
        >>> cs.Potential(torch.sqrt).prox(torch.tensor([0.5, 4.25]), 1.0).round(decimals=2)
        tensor([0., 4.])
    """

    def __init__(self, phi: Callable[[Tensor], Tensor], convex: bool = False) -> None:
        super().__init__()
        if not callable(phi):
            raise TypeError(f"phi must be a function of a tensor, got {type(phi).__name__}")
        self.phi, self.convex = phi, convex

    def forward(self, u: Tensor) -> Tensor:
        return self.phi(u.abs())

    def _slope(self, u: Tensor) -> Tensor:
        # Differences, since autograd is not available under inference mode.
        u = u if u.device.type == "mps" else u.double()
        step = torch.finfo(u.dtype).eps ** 0.25
        return (self(u * (1 + step)) - self(u * (1 - step))).clamp(min=0) / (2 * step * u)

    def strength(self, level: Tensor, scale: Scale) -> Tensor:
        u = level * scale.unit
        # A potential that is flat at this level, as a truncated one can be, has a secant.
        slope = torch.maximum(self._slope(u), (self(u) - self(torch.zeros_like(u))) / (2 * u))
        return like(divide(u, slope), level)

    def shorten(self, size: Tensor, strength: Tensor, unit: Tensor) -> Tensor:
        z, unit = size.flatten(1), unit.flatten(1)
        top = z.detach().amax(1, keepdim=True).clamp(min=1e-12)
        u = top * torch.logspace(-_DECADES, 0, _NODES, dtype=z.dtype, device=z.device)
        weight = strength.flatten(1) / unit
        inputs = torch.cat([0 * top, u + weight * like(self._slope(u * unit), z)], 1)
        u = torch.cat([0 * top, u], 1)
        penalty = weight / unit * like(self(u * unit) - self(torch.zeros_like(unit)), z)

        with torch.no_grad():
            cost = u * u / 2 + penalty
            best = torch.baddbmm(cost[:, None], inputs[..., None], u[:, None], alpha=-1).argmin(2)
            place = torch.arange(_NODES + 1, device=z.device)
            valid = ((best - place).abs() <= 1) | (best.clamp(min=1) == 1) & (place <= 1)
            # In the dead zone every cost is zero to rounding, so nodes there follow their input.
            vanishing = (u < 1e-3 * inputs) & (u.gather(1, best) < 1e-3 * inputs)
            valid |= vanishing & (inputs >= inputs.roll(1, 1))
            valid[:, 0] = valid[:, -1] = True
            below = (place * valid).cummax(1).values
            above = (
                torch.searchsorted((inputs * valid).cummax(1).values, z.contiguous(), right=True)
            ).clamp(1, _NODES)
            below = below.gather(1, above - 1)
        u0, u1, z0, z1, p0, p1 = (
            t.gather(1, i) for t in (u, inputs, penalty) for i in (below, above)
        )
        between = u0 + (u1 - u0) * divide(z - z0, z1 - z0).clamp(max=1)
        # Across a jump the two ends compete.
        nearer = torch.where((u0 - z) ** 2 / 2 + p0 <= (u1 - z) ** 2 / 2 + p1, u0, u1)
        return torch.where(above - below == 1, between, nearer).view_as(size)


class AlphaStable(Potential):
    """The potential -log p(u) of the symmetric alpha-stable law, with transform exp(-|s w|^alpha).

    Args:
        alpha: from 1 (Cauchy) to 2 (Gaussian); smaller values are sparser.
        scale: s, in the image's units.

    Examples:
        >>> cs.AlphaStable(1.0, scale=1.0)(torch.tensor([0.0, 1.0])).exp().round(decimals=3)
        tensor([1., 2.])
    """

    def __init__(self, alpha: float = 1.5, scale: float = 0.01) -> None:
        if checks.positive("alpha", alpha, most=2) < 1:
            raise ValueError(f"alpha must be from 1 to 2, got {alpha}")
        super().__init__(_StablePotential(alpha, checks.positive("scale", scale)), alpha == 2)
        self.alpha, self.scale = alpha, scale


class _StablePotential:
    """A cubic spline through -log p in t = asinh(u / s), which is linear along the heavy tail."""

    _END, _KNOTS = 6.0, 241

    def __init__(self, alpha: float, scale: float) -> None:
        from scipy.integrate import quad
        from scipy.interpolate import CubicSpline

        self.alpha, self.scale = alpha, scale
        if alpha == 2:
            return
        t = np.linspace(0, self._END, self._KNOTS)

        def at(u: float) -> float:
            options: Any = {"weight": "cos", "wvar": u, "epsabs": 1e-14, "limit": 200}
            return quad(lambda w: math.exp(-(w**alpha)), 0, 40, **options)[0]

        density = np.array([at(u) for u in np.sinh(t)])
        ends = ((1, 0.0), (1, alpha + 1))
        self.pieces = CubicSpline(t, np.log(density[0] / density), bc_type=ends).c.T.copy()

    def __call__(self, u: Tensor) -> Tensor:
        if self.alpha == 2:
            return (u / self.scale) ** 2 / 4
        t, spacing = torch.asinh(u / self.scale), self._END / (self._KNOTS - 1)
        inner = t.clamp(max=self._END)
        piece = (inner / spacing).long().clamp(0, self._KNOTS - 2)
        a, b, c, d = u.new_tensor(self.pieces)[piece].unbind(-1)
        h = inner - piece.to(u.dtype) * spacing
        return ((a * h + b) * h + c) * h + d + (self.alpha + 1) * (t - inner)
