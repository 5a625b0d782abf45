"""Greedy analysis pursuit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, each, like, magnitude, norm, readable
from ..engine.analysis import analyse, checked, largest_gain, shared_values
from ..engine.problem import Problem
from ..engine.quadratic import Quadratic
from ..engine.solver import Solver
from ..engine.unrolling import Stage
from ..operators.analysis.differences import Gradient
from ..operators.base import LinearOperator
from ..operators.probes import live_rows

_LARGEST_DENSE = 256  # unknowns
_POSITIVITY = 10.0  # the penalty on negative pixels, relative to ||Omega||^2
_RUNAWAY = 1.5
_SECANT = 0.2  # the change in the cut's logarithm, over which its derivative is taken
_FEASIBLE = 1e-3  # of ||y||: how far beyond the noise bound a converged residual may be


class Best(NamedTuple):
    """The step whose coefficients had the least l1 norm."""

    x: Tensor
    weights: Tensor
    total: Tensor
    lost: Tensor  # whether that norm has since run away


class State(NamedTuple):
    x: Tensor
    weights: Tensor  # 1 on the cosupport and 0 off it, or in between in the soft form
    cut: Tensor  # the magnitude from which rows were last removed
    penalty: Tensor
    missed: Tensor
    best: Best


class GAP(Solver):
    """Greedy analysis pursuit (Nam et al. 2013), for signals with many zeros in Omega x.

    From a cosupport of all rows, each step removes those with the largest coefficients and solves

        x <- argmin ||Omega_cosupport x||^2  subject to  ||A x - y|| <= epsilon.

    It stops when the coefficients left in the cosupport are below `tol` times the largest of all
    plus sigma, when x moves by less than `tol`, or when the cosupport is down to `cosparsity` rows
    or to the d - m that determine x. Unless there is a `penalty`, `converged` implies a residual of
    at most epsilon + 0.001 ||y||. For exact recovery to 1e-6, pass float64.

    A photograph has no exact zeros, and removing ever more rows would ruin it. So on images, when
    ||Omega x||_1 has risen by half from its least value, the step that had that value is returned.

    The gradient is that of the last solve on its cosupport, slightly damped. Removing rows has no
    derivative, so `factor` gets a difference quotient: a second solve with a lower cut.

    Args:
        analysis: Omega; `Gradient(periodic=False)` by default.
        factor: removes the rows whose coefficient is at least this fraction of the largest one
            still in the cosupport. In the soft form, e falls by its tenth root at each step.
        count: instead, removes this many rows at each step.
        cosparsity: the size of the cosupport at which to stop.
        soft: instead of removing rows, weights each by e^2 / (e^2 + |coefficient|^2), with a slowly
            falling e. It takes more steps and needs fewer measurements.
        penalty: lambda in ||A x - y||^2 + lambda ||Omega_cosupport x||^2, in place of A x = y.
        dense: solves by factorisation; by default up to 256 unknowns. Otherwise by preconditioned
            conjugate gradients.
        cg_steps: the most conjugate-gradient steps in one solve.
        domain, max_iter, tol: as for `Solver`.

    Shapes: `(..., *A.oshape)` to `(..., *A.ishape)`. `Result.cosupport` is shaped like Omega x.

    Examples:
        >>> x = cs.phantoms.shepp_logan(64, torch.float64)
        >>> A = cs.Fourier(cs.masks.radial((64, 64), 14, symmetric=False))
        >>> bool(cs.snr(cs.GAP(domain="real")(A(x), A), x) > 120)
        True
    """

    check_every = 1

    def __init__(
        self,
        analysis: LinearOperator | None = None,
        *,
        factor: float = 0.6,
        count: int | None = None,
        cosparsity: int | None = None,
        soft: bool = False,
        penalty: float | None = None,
        dense: bool | None = None,
        cg_steps: int = 50,
        domain: str | None = None,
        max_iter: int = 1000,
        tol: float = 1e-8,
    ) -> None:
        factor = checks.positive("factor", factor, most=1)
        settings = {"factor": factor, "penalty": 1.0}
        super().__init__(domain=domain, max_iter=max_iter, tol=tol, settings=settings)
        if soft and (count is not None or cosparsity is not None or factor == 1):
            raise ValueError(
                "soft=True removes no rows: it needs factor < 1, and no count or cosparsity"
            )
        self.analysis = checked("analysis", analysis, Gradient(periodic=False))
        self.factor, self.soft, self.dense = factor, soft, dense
        self.count = None if count is None else checks.integer("count", count)
        self.cosparsity = None if cosparsity is None else checks.integer("cosparsity", cosparsity)
        self.penalty = None if penalty is None else checks.positive("penalty", penalty)
        self.cg_steps = checks.integer("cg_steps", cg_steps)

    def init(self, problem: Problem) -> State:
        x = problem.start
        size = magnitude(analyse(self.analysis, x))
        for name in ("count", "cosparsity"):
            checks.integer(name, getattr(self, name) or 1, 1, size[0].numel())
        weights = like(live_rows(self.analysis, x), x).expand_as(size)
        # The Wiener filter's weight: the noise power over that of a typical coefficient.
        penalty = divide(problem.sigma**2, (size**2).flatten(1).mean(1)).clamp(1e-9, 1e3)
        cut = torch.full_like(penalty, torch.inf)
        state = State(x, weights, cut, penalty, torch.zeros_like(x), Best(x, weights, cut, cut < 0))
        return state if problem.x0 is not None else self._refit(state, problem, self.analysis, 1.0)

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        size = magnitude(stage.analysis.run(state.x, adjoint=False))
        if self.soft:
            weights, cut = self._soften(state, size, stage)
        else:
            cut = self._cut(state, size, stage)
            weights = self._without(cut, state, size, problem)
        fitted = stage.index or problem.x0 is None  # an x0 may be sparser than any fit can be
        best = self._best(state, size) if fitted else state.best
        new = state._replace(weights=weights, cut=cut, best=best)
        new = self._refit(new, problem, stage.analysis, stage.penalty)
        if self.soft or not cut.requires_grad:
            return new
        return new._replace(x=new.x + self._secant(state, new, size, problem, stage))

    def _best(self, state: State, size: Tensor) -> Best:
        if self.soft or self.cosparsity is not None or self.analysis.ndim < 2:
            return state.best
        best, total = state.best, size.detach().flatten(1).sum(1)
        better = (total < best.total) & ~best.lost
        now = Best(state.x, state.weights, total, best.lost)
        best = Best(*(torch.where(each(better, new), new, old) for new, old in zip(now, best)))
        return best._replace(lost=best.lost | (total > _RUNAWAY * best.total))

    def image(self, state: State, problem: Problem) -> Tensor:
        lost = each(state.best.lost, state.x)
        return problem.constrain(torch.where(lost, state.best.x, state.x))

    def _cut(self, state: State, size: Tensor, stage: Stage) -> Tensor:
        inside = (size * state.weights).detach().flatten(1)
        if self.count is not None:
            return inside.topk(self.count).values[:, -1]
        # The largest that is left lies just below the last cut, and moves with it.
        follows = divide(state.cut, state.cut.detach()) if state.cut.requires_grad else 1
        return stage.factor * inside.amax(1) * follows

    def _without(self, cut: Tensor, state: State, size: Tensor, problem: Problem) -> Tensor:
        """The cosupport less the rows from `cut` up, as far as there are rows to spare."""
        inside = (size * state.weights).detach().flatten(1)
        removed = (inside >= cut[:, None]) & (inside > 0)
        spare = (state.weights.flatten(1).sum(1) - self._fewest_rows(problem))[:, None]
        if not readable(spare) or (removed.sum(1, keepdim=True) > spare).any():
            removed = removed & (inside.argsort(1, descending=True).argsort(1) < spare)
        return state.weights * like(~removed, size).view_as(size)

    def _secant(
        self, old: State, new: State, size: Tensor, problem: Problem, stage: Stage
    ) -> Tensor:
        """Zero, with the derivative in the cut that a solve at a lower one shows."""
        with torch.no_grad():
            fewer = self._without(new.cut * math.exp(-_SECANT), old, size, problem)
            lower = self._refit(old._replace(weights=fewer), problem, stage.analysis, stage.penalty)
        change = divide(new.cut - new.cut.detach(), new.cut.detach())
        return (new.x.detach() - lower.x) * each(change / _SECANT, new.x)

    def _soften(self, state: State, size: Tensor, stage: Stage) -> tuple[Tensor, Tensor]:
        largest = size.flatten(1).amax(1)
        cut = state.cut * stage.factor**0.1 if stage.index else stage.factor * largest
        # Once most coefficients have collapsed the edges are found, and e may follow them down.
        typical = size.flatten(1).mean(1) - (size * (1 - _soft_weights(size, cut))).flatten(1).mean(
            1
        )
        cut = torch.minimum(cut, 100 * typical.clamp(min=0)).maximum(
            self._tolerance(size) * largest / 10
        )
        return _soft_weights(size, cut) * (state.weights > 0), cut

    def _refit(
        self, state: State, problem: Problem, analysis: LinearOperator, gain: Tensor | float
    ) -> State:
        x, penalty, missed = state.x, state.penalty, state.missed
        if not self.soft:  # the exact solution does not depend on where its search starts
            x, penalty, missed = x.detach(), penalty.detach(), missed.detach()
        mu: Tensor | None
        if self.penalty is not None:
            mu = gain * self.penalty / problem.gain**2
        else:
            mu = None if problem.noiseless else gain * penalty * (problem.sigma > 0)
        share: Tensor | float = 0.0
        if problem.domain == "nonnegative":
            share = (x < 0) * (_POSITIVITY * largest_gain(analysis, x))
        fit = Quadratic(problem, analysis, mu, weights=state.weights, share=share)
        fit.implicit, fit.damping = (0, 0.0) if self.soft else (100, 1e-3)
        if x[0].numel() <= _LARGEST_DENSE if self.dense is None else self.dense:
            x = fit.solve_densely(x)
        else:
            # Without a preconditioner the residual falls long before the error does.
            bare = not isinstance(shared_values(analysis, problem, exact=False), Tensor)
            exact = bare and problem.noiseless and self.depth is None
            reduction = 1e-4 if problem.spectrum is None or exact else 0.3
            x, missed = fit.solve(x, missed, self.cg_steps, reduction)
        if self.penalty is None and not problem.noiseless:
            # Steer the residual to just inside the bound: the noise itself has norm sigma sqrt(M).
            noise = problem.sigma * problem.measurements.sqrt()
            room = divide(0.95 * noise, problem.residual(problem.constrain(x)))
            penalty = (penalty * room.clamp(0.3, 2) ** 2).clamp(1e-9, 1e3)
        return state._replace(x=x, penalty=penalty, missed=missed)

    def _fewest_rows(self, problem: Problem) -> Tensor:
        if self.cosparsity is not None:
            return torch.full_like(problem.sigma, self.cosparsity)
        return (problem.backprojection[0].numel() - problem.rank).clamp(min=0)

    def _tolerance(self, x: Tensor) -> float:
        return max(self.tol, 100 * torch.finfo(x.dtype).eps)

    def finished(self, state: State, previous: Tensor, problem: Problem, steps: int) -> Tensor:
        size, tol = magnitude(self.analysis(state.x)), self._tolerance(previous)
        left = state.cut if self.soft else (size * state.weights).flatten(1).amax(1)
        # Only the solve in the null space is accurate to rounding error.
        exact = problem.noiseless and problem.spectrum is not None
        reach = tol if exact else max(tol, torch.finfo(size.dtype).eps ** 0.5)
        small = left <= reach * size.flatten(1).amax(1).clamp(min=1) + problem.sigma
        static = state.best.lost | (norm(state.x - previous) <= tol * norm(state.x))
        exhausted = (state.weights > 0).flatten(1).sum(1) <= self._fewest_rows(problem)
        done = small | static | (exhausted & (not self.soft))
        allowance = self.allowance(problem)
        if allowance is None or not done.any():
            return done
        residual = problem.residual(self.image(state, problem))
        return done & (static | (residual <= allowance.maximum(1.001 * problem.unexplained)))

    def allowance(self, problem: Problem) -> Tensor | None:
        return None if self.penalty else problem.epsilon + _FEASIBLE * norm(problem.y)

    def report(self, state: State, problem: Problem) -> dict[str, Tensor]:
        weights = torch.where(
            each(state.best.lost, state.weights), state.best.weights, state.weights
        )
        return {"cosupport": weights > (0.01 if self.soft else 0.5)}


def _soft_weights(size: Tensor, cut: Tensor) -> Tensor:
    return 1 / (
        1 + (size / each(cut.clamp(min=math.sqrt(torch.finfo(cut.dtype).tiny) * 1e6), size)) ** 2
    )
