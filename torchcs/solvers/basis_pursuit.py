"""Analysis basis pursuit within a noise bound."""

from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import divide, each, magnitude, mix, norm, scaled
from ..engine.analysis import (
    analyse,
    ascend_positivity,
    checked,
    dual_ascent,
    group_axis,
    largest_gain,
    shared_values,
)
from ..engine.noise_ball import onto_ball
from ..engine.problem import Problem
from ..engine.solver import Solver
from ..engine.unrolling import Stage
from ..operators.analysis.differences import Gradient
from ..operators.analysis.wavelets import WaveletDictionary
from ..operators.base import LinearOperator

_STIFFNESS = 3.0  # the largest weight of the noise bound over ||Psi||^2, when A has no spectrum
_RAMP = 0.07  # its growth in a step: while the aliasing goes, the prior needs the longer stride


class State(NamedTuple):
    x: Tensor  # the estimate
    anchor: Tensor  # the over-relaxed image that the next step starts from
    dual: Tensor  # of the l1 norm; at most `weights` in magnitude
    positive: Tensor | None  # the dual of x >= 0
    data: Tensor  # the noise bound's multiplier; without a spectrum, its dual vector
    weights: Tensor
    level: Tensor  # about the mean coefficient; it sets the step size


class BasisPursuit(Solver):
    """Analysis l1 within the noise bound: min ||Psi x||_1 subject to ||A x - y|| <= epsilon.

    For M complex measurements epsilon^2 = (M + 2 sqrt(M)) sigma^2 (Carrillo et al. 2013); for real
    ones sqrt(2 M) replaces sqrt(M). Each step is a relaxed primal-dual step in a metric
    H >= Psi^H Psi:

        u <- clip(u + Psi x / tau)
        x <- argmin over the noise ball of <2 u - u_old, Psi z> + ||z - x||_H^2 / (2 tau)

    With a tight frame, or differences under Fourier sensing, H = Psi^H Psi and this is
    Douglas-Rachford splitting with closed-form projections. If `A` has no spectrum, the noise bound
    gets a dual variable of its own. `converged` implies a residual of at most
    epsilon + tol ||y||.

    Args:
        analysis: Psi; `WaveletDictionary()` by default. `Gradient()` gives total variation.
        isotropic: sums the l2 norms along the axis that `analysis` adds, as isotropic TV does.
        domain, max_iter, tol: as for `Solver`.

    Shapes: `(..., *A.oshape)` to `(..., *A.ishape)`.

    Examples:
        >>> x = cs.phantoms.shepp_logan(64)
        >>> A = cs.Fourier(cs.masks.radial((64, 64), 20))
        >>> tv = cs.BasisPursuit(cs.Gradient(), domain="real")
        >>> bool(cs.snr(tv(A(x), A), x) > 40)
        True
    """

    convex = True
    period = 10  # steps between adaptations

    def __init__(
        self,
        analysis: LinearOperator | None = None,
        isotropic: bool = False,
        *,
        domain: str | None = None,
        max_iter: int = 2000,
        tol: float = 1e-3,
    ) -> None:
        analysis = checked("analysis", analysis, WaveletDictionary())
        # Differences reach low frequencies only faintly, so the image needs longer steps there.
        step_size = 2.0 if isinstance(analysis, Gradient) else 1.0
        settings = {"step_size": step_size, "relaxation": 1.7, "radius": 1.0}
        super().__init__(domain=domain, max_iter=max_iter, tol=tol, settings=settings)
        self.analysis, self.isotropic = analysis, isotropic

    @property
    def _period(self) -> int:
        return self.period

    def magnitudes(self, coefficients: Tensor) -> Tensor:
        return magnitude(coefficients, group_axis(self.analysis, self.isotropic, None))

    def _sizes(self, coefficients: Tensor, A: LinearOperator) -> Tensor:
        """`magnitudes`, but over the channels too where those share their edges."""
        axis, alone = (group_axis(self.analysis, self.isotropic, B) for B in (A, None))
        return self.magnitudes(coefficients) if axis == alone else magnitude(coefficients, axis)

    def init(self, problem: Problem) -> State:
        x = problem.start
        coefficients = analyse(self.analysis, x)
        level = _level(self._sizes(coefficients, problem.operator), problem)
        return State(
            x=x,
            anchor=x,
            dual=torch.zeros_like(coefficients),
            positive=torch.zeros_like(x) if problem.domain == "nonnegative" else None,
            data=torch.zeros_like(problem.y if problem.spectrum is None else level),
            weights=each(torch.ones_like(level), coefficients),
            level=level,
        )

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        Psi, x, relaxation = stage.analysis, state.anchor, stage.relaxation
        if stage.index and stage.index % self._period == 0:
            size = self._sizes(Psi.run(x, adjoint=False), problem.operator)
            state = self.adapt(state, size, problem, stage)
        tau, axis = stage.step_size * state.level, group_axis(Psi, self.isotropic, problem.operator)

        # Dual ascent on each term that the image step does not handle itself.
        ascent = scaled(x, tau.reciprocal())
        dual, descent = dual_ascent(Psi, ascent, state.dual, state.weights, relaxation, axis)
        positive, share, push = ascend_positivity(state.positive, ascent, Psi, relaxation)
        descent = descent if positive is None else descent + push

        image_step = self._with_dual_bound if problem.spectrum is None else self._onto_bound
        new, data = image_step(state, descent, share, tau, problem, stage)
        anchor = mix(x, new, relaxation)
        return state._replace(x=new, anchor=anchor, dual=dual, positive=positive, data=data)

    def adapt(self, state: State, size: Tensor, problem: Problem, stage: Stage) -> State:
        """Let the step size follow the coefficients, which shrink as the aliasing goes."""
        return state._replace(level=_level(size * state.weights, problem))

    def _onto_bound(
        self,
        state: State,
        descent: Tensor,
        share: Tensor | float,
        tau: Tensor,
        problem: Problem,
        stage: Stage,
    ) -> tuple[Tensor, Tensor]:
        """Descend, and project on the noise ball."""
        x, basis = state.anchor, problem.spectrum
        radius = None if problem.noiseless else stage.radius * problem.epsilon
        gain = largest_gain(stage.analysis, x)
        metric = shared_values(stage.analysis, problem, exact=False)
        if not isinstance(metric, Tensor):
            x = torch.addcmul(x, descent, each(tau / (gain + share), x), value=-1)
            move, multiplier = onto_ball(problem, basis.to(x), radius, state.data)
            return x + basis.back(move), multiplier
        metric = (metric + share).clamp(min=1e-4 * gain)
        c = basis.to(x) - basis.to(descent) * (each(tau, x) / metric)
        move, multiplier = onto_ball(problem, c, radius, state.data, metric)
        return basis.back(c + move), multiplier

    def _with_dual_bound(
        self,
        state: State,
        descent: Tensor,
        share: Tensor | float,
        tau: Tensor,
        problem: Problem,
        stage: Stage,
    ) -> tuple[Tensor, Tensor]:
        """Ascend on the noise bound too, and descend along it."""
        x, y = state.anchor, problem.y
        gain = largest_gain(stage.analysis, x) + share
        # The bound weighs as much as its multiplier does, or as white noise says that it will; but
        # not so much that the step vanishes.
        expected = problem.noise_power / state.level
        found = problem.epsilon / norm(state.data).clamp(min=1e-12)
        most = min(_RAMP * (stage.index + 5), _STIFFNESS) * problem.spread
        stiffness = 1 / (gain * expected.minimum(found) / tau + 1 / most)
        rate = stiffness * gain / tau
        misfit = scaled(state.data, 1 / rate).add_(problem.forward(x)).sub_(y)
        outside = 1 - divide(stage.radius * problem.epsilon, norm(misfit)).clamp(max=1)
        data = scaled(misfit, rate * outside)
        descent = descent + problem.adjoint(mix(state.data, data, 2.0))
        new = x - scaled(descent, tau / (gain * (1 + 1.02 * stiffness)))
        return new, mix(state.data, data, stage.relaxation)

    def allowance(self, problem: Problem) -> Tensor:
        return self.settings["radius"] * problem.epsilon + self.tol * norm(problem.y)

    def finished(self, state: State, previous: Tensor, problem: Problem, steps: int) -> Tensor:
        reachable = torch.maximum(
            self.allowance(problem), problem.unexplained + self.tol * norm(problem.y)
        )
        feasible = problem.residual(self.image(state, problem)) <= reachable
        return feasible & super().finished(state, previous, problem, steps)


def _level(magnitudes: Tensor, problem: Problem) -> Tensor:
    # With under a tenth of the unknowns measured, the image has much further to go.
    distance = (0.1 * problem.backprojection[0].numel() / problem.rank).clamp(1, 3) ** 2
    return magnitudes.flatten(1).mean(1).clamp(min=1e-4) * distance
