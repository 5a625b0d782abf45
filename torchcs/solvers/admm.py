"""MAP estimation by the alternating direction method of multipliers."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _checks as checks
from .._tensors import divide, magnitude, mix
from ..engine.analysis import analyse, checked, group_axis, split_positivity, synthesise
from ..engine.problem import Problem
from ..engine.quadratic import Quadratic
from ..engine.shipped import Shippable
from ..engine.solver import Solver, checked_start
from ..engine.unrolling import Stage
from ..operators.analysis.differences import Gradient
from ..operators.analysis.identity import Identity
from ..operators.base import LinearOperator
from ..operators.joint import channels_of, image_axes, joined
from ..priors.base import Prior, Scale
from ..priors.denoiser import Denoiser
from ..priors.potentials import Laplace

_ANNEALING = 300  # steps over which the level of a nonconvex potential falls by a factor e


class State(NamedTuple):
    x: Tensor
    u: Tensor  # the coefficients that the prior returned
    dual: Tensor  # the scaled multiplier of u = L x
    positive: Tensor | None  # the last input to the projection on x >= 0
    missed: Tensor  # the data's scaled multiplier, when the linear step is inexact
    weight: Tensor
    memory: Any = None


class ADMM(Shippable):
    """The MAP estimate argmin ||A x - y||^2 / 2 + weight * sum_k Phi([L x]_k).

    This is the scheme of Bostan, Kamilov and Unser (2012), over-relaxed:

        u <- prox of (weight / mu) Phi at z = u + relaxation * (L x - u) + d
        d <- z - u
        x <- (A^H A + mu L^H L)^-1 (A^H y + mu L^H (u - d))

    The linear step is exact where A and L are diagonal in one basis, and warm-started conjugate
    gradients otherwise. The penalty mu follows the size of the coefficients. A potential that is
    not convex starts from the Laplace result, unless there is an `x0`, and its mu rises with time.
    With `sigma=0` the derivative of an inexact linear step is taken to be the exact one's, found by
    as many conjugate-gradient steps: their own grows without bound through the data's multiplier.

    Args:
        prior: `Laplace()` (the default), `Tikhonov()`, `Student()`, `Potential(phi)`, `Nonlocal()`,
            a learned prior, or any denoiser (see `Denoiser`).
        analysis: L. By default `Gradient()` for a potential and the identity for a denoiser.
        weight: in the units of the equation. By default it is chosen from `sigma` and the
            coefficients, and `Result.weight` reports it; `sigma=0` fits the data exactly.
        isotropic: gives Phi the l2 norm along the axis that L adds, not single entries. By default
            so for `Gradient` alone. The norm also spans the channels of a `Joint` operator.
        start: a classical solver that makes the first estimate. No gradient passes through it.
        warmup: the steps that `start` takes, or the Laplace steps before a nonconvex potential.
        cg_steps: the conjugate-gradient steps in an inexact linear step.
        domain, max_iter, tol: as for `Solver`.

    Attributes:
        views: 1, 2 or 4. In `eval` mode, a network returns its mean over this many mirror images.

    Shapes: `(..., *A.oshape)` to `(..., *A.ishape)`.

    Examples:
        >>> x = cs.phantoms.shepp_logan(64)
        >>> A = cs.Fourier(cs.masks.radial((64, 64), 16))
        >>> y, sigma = cs.simulate(A, x, isnr=50, seed=0)
        >>> bool(cs.snr(cs.ADMM(cs.Student(), domain="real")(y, A, sigma), x) > 35)
        True
    """

    def __init__(
        self,
        prior: Prior | nn.Module | Callable | None = None,
        analysis: LinearOperator | None = None,
        weight: float | None = None,
        *,
        isotropic: bool | None = None,
        start: Solver | None = None,
        warmup: int = 50,
        cg_steps: int = 4,
        domain: str | None = None,
        max_iter: int = 2000,
        tol: float = 5e-4,
    ) -> None:
        prior = Laplace() if prior is None else prior
        prior = prior if isinstance(prior, Prior) else Denoiser(prior)
        relaxation = 1.7 if prior.convex else 1.0
        settings = {"level": 1.0, "penalty": 1.0, "multiplier": 1.0, "relaxation": relaxation}
        super().__init__(domain=domain, max_iter=max_iter, tol=tol, settings=settings)
        self.prior, self.convex = prior, prior.convex
        self.analysis = checked("analysis", analysis, Identity() if prior.on_images else Gradient())
        self.weight = None if weight is None else checks.positive("weight", weight, zero=True)
        self.isotropic = isinstance(self.analysis, Gradient) if isotropic is None else isotropic
        self.start = checked_start(start)
        self.warmup = checks.integer("warmup", warmup, 0)
        self.cg_steps = checks.integer("cg_steps", cg_steps)
        self.check_every = math.gcd(self.prior.steps or 0, self.check_every)

    def _pose(self, y: Any, A: LinearOperator, sigma: Any, x0: Any) -> Problem:
        """A prior for colours finds them along the batch's last axis, if A does not take them."""
        if self.prior._together > 1 and isinstance(A, LinearOperator) and image_axes(A) == 2:
            y = A.check(y, adjoint=True)
            y, A, sigma = joined(y, A, sigma) if y.ndim > A.odim else (y, A, sigma)
        return super()._pose(y, A, sigma, x0)

    def init(self, problem: Problem) -> State:
        if _has_local_minima(self.prior) and problem.x0 is None and self.start is None:
            laplace = ADMM(
                Laplace(), self.analysis, isotropic=self.isotropic, cg_steps=self.cg_steps
            )
            return laplace.advance(problem, self.warmup)
        x = problem.start
        if self.start is not None and problem.x0 is None:
            x = self.start._estimate(problem, self.warmup)
        u = analyse(self.analysis, x)
        positive = x if problem.domain == "nonnegative" else None
        dual, missed, weight = map(torch.zeros_like, (u, x, problem.sigma))
        return State(x, u, dual, positive, missed, weight)

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        L, x, axis = (
            stage.analysis,
            state.x,
            group_axis(stage.analysis, self.isotropic, problem.operator),
        )
        Lx = L.run(x, adjoint=False)
        level, scale = _annealed_level(magnitude(Lx, axis), problem, stage)
        weight, mu = self._weight_and_penalty(level, scale, problem, stage)

        z = mix(state.u, Lx, stage.relaxation) + state.dual
        u, memory = stage.prior.shrink(z, level, scale, axis, state.memory)  # the proximal map
        dual = stage.multiplier * (z - u)  # the multiplier
        positive, share, pull = split_positivity(state.positive, x, L, stage.relaxation)
        fit = Quadratic(problem, L, mu, synthesise(L, u - dual, x) + pull, share=share)
        fit.implicit = self.cg_steps if problem.noiseless else 0
        x, missed = fit.solve(x, state.missed, self.cg_steps)  # equation 15
        return State(x, u, dual, positive, missed, weight, memory)

    def _weight_and_penalty(
        self, level: Tensor, scale: Scale, problem: Problem, stage: Stage
    ) -> tuple[Tensor, Tensor]:
        """The weight, and the mu with which the prior works at `level`.

        Left to itself, the weight is the MAP one: the noise power over the coefficients' own scale.
        A nonconvex potential hardly shrinks large coefficients, and bears twice that.
        """
        prior, typical = stage.prior, scale.typical
        if self.weight is None:
            weight = problem.noise_power / typical**2 * prior.strength(typical, scale)
            weight = stage.penalty * weight * (1 + _has_local_minima(prior))
        else:
            weight = stage.penalty * self.weight / problem.gain**2
        mu = divide(weight, prior.strength(level, scale))
        return weight, mu.clamp(min=10 * torch.finfo(level.dtype).eps)

    @property
    def _planned(self) -> int | None:
        return self.prior.steps

    def finished(self, state: State, previous: Tensor, problem: Problem, steps: int) -> Tensor:
        if self.prior.steps is not None:
            return torch.full_like(problem.sigma, steps >= self.prior.steps, dtype=torch.bool)
        return super().finished(state, previous, problem, steps)

    def report(self, state: State, problem: Problem) -> dict[str, Tensor]:
        return {"weight": state.weight * problem.gain**2}


def _has_local_minima(prior: Prior) -> bool:
    return not (prior.convex or prior.on_images)


def _annealed_level(magnitudes: Tensor, problem: Problem, stage: Stage) -> tuple[Tensor, Scale]:
    """The size of what the prior removes in this step, which follows the coefficients.

    Among local minima it also falls with time: a large step jumps out of poor ones, and a small one
    settles.
    """
    typical = stage.prior.level(magnitudes, problem.sigma, stage.index)
    level = stage.level * typical
    if _has_local_minima(stage.prior):
        level = level * max(0.8 * math.exp(-((stage.index / _ANNEALING) ** 2)), 0.05)
    return level, Scale(problem.scale, typical, channels_of(problem.operator, stage.prior._joins))
