"""Least squares within norm balls: the Lasso, and the inner problem of Normed Pursuits."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import _checks as checks
from .._tensors import divide, dot, each, mix
from ..engine.analysis import checked, in_basis, synthesise
from ..engine.problem import Problem
from ..engine.quadratic import Quadratic
from ..engine.solver import Solver
from ..engine.unrolling import Stage
from ..operators.analysis.identity import Identity
from ..operators.base import LinearOperator
from ..priors.balls import Ball, TVBall, onto_l1_ball


class Fit(NamedTuple):
    x: Tensor
    ahead: Tensor  # the extrapolated point that the next step starts from
    age: Tensor  # steps since the momentum was last reset
    radii: Tensor  # (batch, constraints)
    # With a TV ball: the duals of that ball and of the other constraints, and the data's.
    differences: Tensor | None = None
    coefficients: Tensor | None = None
    missed: Tensor | None = None


class Lasso(Solver):
    """Least squares within a norm ball: min ||A x - y||^2 subject to ||W x|| <= radius.

    The l1, l2 and l-infinity balls bound the coefficients W x, and take accelerated projected
    gradient steps with restarts. A `TVBall` bounds the image, and takes primal-dual steps.

    Args:
        constraint: a ball; or a `TVBall` and one other, which with `L1Ball` is the fused Lasso.
        basis: W, orthonormal; the identity by default.
        domain, max_iter, tol: as for `Solver`.

    Shapes: `(..., *A.oshape)` to `(..., *A.ishape)`.

    Examples:
        >>> cs.Lasso(cs.L1Ball(2.0))(torch.tensor([3.0, -2.0]), cs.Matrix(torch.eye(2)))
        tensor([ 1.5000, -0.5000])
    """

    convex = True

    def __init__(
        self,
        constraint: Ball | Sequence[Ball] | None,
        basis: LinearOperator | None = None,
        *,
        domain: str | None = None,
        max_iter: int = 5000,
        tol: float = 1e-4,
    ) -> None:
        settings = {"step_size": 1.0, "radius": 1.0, "penalty": 0.02}
        super().__init__(domain=domain, max_iter=max_iter, tol=tol, settings=settings)
        if not isinstance(constraint, Sequence):
            constraint = [] if constraint is None else [constraint]
        balls = list(constraint)
        for ball in balls:
            checks.instance("constraint", ball, Ball, "cs.L1Ball(radius)")
        if len({isinstance(ball, TVBall) for ball in balls}) < len(balls):
            raise ValueError("constraint takes at most one TVBall and one other ball")
        self.constraint: Any = nn.ModuleList(balls)
        self.basis = checked("basis", basis, Identity(1))

    def init(self, problem: Problem) -> Fit:
        x = torch.zeros_like(problem.backprojection) if problem.x0 is None else problem.x0
        if in_basis(self.basis, x).is_complex() != x.is_complex():
            raise ValueError(
                f"basis must be orthonormal, and real for real images; {self.basis} is not"
            )
        radii = [
            problem.per_item("radius", ball.radius) / problem.scale for ball in self.constraint
        ]
        fit = Fit(
            x, x, torch.zeros_like(problem.sigma), torch.stack([*radii, problem.scale], 1)[:, :-1]
        )
        for ball in self.constraint:
            if isinstance(ball, TVBall):
                start = problem.start
                differences = torch.zeros_like(ball.differences(x)[0](x))
                zero = torch.zeros_like(x)
                fit = Fit(start, start, fit.age, fit.radii, differences, zero, zero)
        return fit

    def step(self, state: Fit, problem: Problem, stage: Stage) -> Fit:
        return self.descend(state, None, problem, stage)

    def descend(self, fit: Fit, support: Tensor | None, problem: Problem, stage: Stage) -> Fit:
        """One step towards the best fit that is within the balls and zero off `support`."""
        if fit.differences is not None:
            return self._primal_dual(fit, support, problem, stage)
        downhill = problem.backprojection - problem.gram(fit.ahead)
        x = self._project(
            fit.ahead + stage.step_size * downhill, support, fit.radii, problem, stage
        )
        age = torch.where(dot(fit.ahead - x, x - fit.x) > 0, 0, fit.age + 1)
        return fit._replace(x=x, ahead=x + each(age / (age + 3), x) * (x - fit.x), age=age)

    def _project(
        self, x: Tensor, support: Tensor | None, radii: Tensor, problem: Problem, stage: Stage
    ) -> Tensor:
        """Onto the support and the ball on the coefficients."""
        # Exact for the identity. In another basis, clamping first only steers towards x >= 0.
        c = stage.basis.run(problem.constrain(x), adjoint=False)
        c = c if support is None else c * support
        for ball, radius in zip(self.constraint, radii.unbind(1)):
            if not isinstance(ball, TVBall):
                c = ball.nearest(c, stage.radius * radius)
        return synthesise(stage.basis, c, x)

    def _primal_dual(self, fit: Fit, support: Tensor | None, problem: Problem, stage: Stage) -> Fit:
        assert (
            fit.differences is not None and fit.coefficients is not None and fit.missed is not None
        )
        x = fit.ahead
        pairs = zip(self.constraint, fit.radii.unbind(1))
        ball, radius = next(pair for pair in pairs if isinstance(pair[0], TVBall))
        D, axis = ball.differences(x)
        ascent = fit.differences + D.run(x, adjoint=False)
        differences = ascent - onto_l1_ball(ascent, stage.radius * radius, axis)
        ascent = fit.coefficients + x
        allowed = self._project(ascent, support, fit.radii, problem, stage)
        coefficients = ascent - allowed

        others = support is not None or len(self.constraint) > 1 or problem.domain == "nonnegative"
        share = 2.0 if others else 0.0
        pull = D.run(mix(fit.differences, differences, 2.0), adjoint=True) + share * mix(
            fit.coefficients, coefficients, 2.0
        )
        target = x - stage.step_size * pull / (4 * D.ndim + share)
        mu = stage.penalty * torch.ones_like(problem.sigma)
        new, missed = Quadratic(problem, Identity(1), mu, target).solve(x, fit.missed, 3)
        relaxation = 1.6
        return fit._replace(
            x=allowed if share else new,
            ahead=mix(x, new, relaxation),
            differences=mix(fit.differences, differences, relaxation),
            coefficients=mix(fit.coefficients, coefficients, relaxation),
            missed=missed,
        )

    def image(self, state: Fit, problem: Problem) -> Tensor:
        # What the iteration leaves of a violation is scaled away, which keeps the support.
        x = problem.constrain(state.x)
        if self.learned is None:
            for ball, radius in zip(
                self.constraint, (self.settings["radius"] * state.radii).unbind(1)
            ):
                size = ball.measure(x if isinstance(ball, TVBall) else self.basis(x))
                x = x * each(1 - divide((size - radius).clamp(min=0), size), x)
        return x
