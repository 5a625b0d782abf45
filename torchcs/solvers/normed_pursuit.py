"""Normed Pursuits: hard thresholding with a norm constraint."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import each, has_values, norm
from ..engine.problem import Problem
from ..engine.unrolling import Stage
from ..operators.base import LinearOperator
from ..priors.balls import Ball
from ..priors.sparsity import Sparse
from .lasso import Fit, Lasso

_PATIENCE = 4  # rounds without a better fit, after which the pursuit is going in circles


class State(NamedTuple):
    x: Tensor  # the best fit so far, with its support and residual
    best_support: Tensor
    residual: Tensor
    idle: Tensor
    fit: Fit
    support: Tensor


class NormedPursuit(Lasso):
    """Normed Pursuits (Kyrillidis, Puy and Cevher 2012): sparsity and a norm bound together.

        min ||A x - y||^2  subject to  W x in the k-sparse model, and ||.|| <= radius

    A step is one round of the paper's Algorithm 1. With no constraint this is Subspace Pursuit,
    with `L1Ball` CLASH, with `L2Ball` the elastic-net form, with `TVBall` the fused form, and with
    `Groups` the group form. It returns the best fit found, and stops when x is static or four
    rounds in a row bring no better one. `sigma` plays no part.

    Unrolled, supports are exact and held fixed in the backward pass.

    Args:
        k: the sparsity: entries, or groups for `Groups`.
        constraint: as for `Lasso`; none by default.
        model: `Sparse()` by default, `Groups(...)` or `Clustered(...)`.
        basis: W, orthonormal; the identity by default.
        inner: the most steps in each of a round's two least-squares problems.
        domain, max_iter, tol: as for `Solver`.

    Shapes: `(..., *A.oshape)` to `(..., *A.ishape)`. `Result.support` is shaped like W x.

    Examples:
        >>> x = torch.zeros(100).index_fill(0, torch.tensor([3, 40, 77]), 1.0)
        >>> A = cs.Gaussian((100,), ratio=0.3, seed=0)
        >>> bool((cs.NormedPursuit(3, cs.L1Ball(3.0))(A(x), A) - x).norm() < 1e-4)
        True
    """

    check_every = 1
    convex = False

    def __init__(
        self,
        k: int,
        constraint: Ball | Sequence[Ball] | None = None,
        model: Sparse | None = None,
        basis: LinearOperator | None = None,
        *,
        inner: int = 100,
        domain: str | None = None,
        max_iter: int = 100,
        tol: float = 1e-6,
    ) -> None:
        super().__init__(constraint, basis, domain=domain, max_iter=max_iter, tol=tol)
        self.k, self.inner = checks.integer("k", k), checks.integer("inner", inner)
        self.model = Sparse() if model is None else model
        checks.instance("model", self.model, Sparse, "cs.Clustered(5)")

    def init(self, problem: Problem) -> State:  # type: ignore[override]
        checks.integer("k", self.k, 1, self.model.choices(problem.backprojection[0].numel()))
        fit = super().init(problem)
        support = torch.zeros_like(fit.x, dtype=torch.bool)
        if problem.x0 is not None:
            support = self.model.select(self.basis(problem.x0), self.k)
        return State(fit.x, support, torch.full_like(fit.age, torch.inf), fit.age, fit, support)

    def step(self, state: State, problem: Problem, stage: Stage) -> State:  # type: ignore[override]
        W, fit = stage.basis, state.fit
        # 1. Widen the support by where the gradient, off the support, is largest.
        with torch.no_grad():
            x = fit.x if stage.index or problem.x0 is not None else torch.zeros_like(fit.x)
            downhill = W(problem.backprojection - problem.gram(x))
            widened = state.support | self.model.select(downhill * ~state.support, self.k)
        # 2. Fit there, within the ball.
        fit = self._least_squares(fit, widened, problem, stage)
        # 3. Prune to the model.
        support = self.model.select(W(fit.x.detach()), self.k)
        # 4. Fit again on what is left.
        fit = self._least_squares(fit, support, problem, stage)
        return self._keeping_best(state, fit, support, problem)

    def _keeping_best(self, state: State, fit: Fit, support: Tensor, problem: Problem) -> State:
        """A round may fit worse than the last, so the best so far is kept beside it."""
        residual = problem.residual(fit.x.detach()).detach()
        # Under a TV ball the rounds also finish each other's fits, so the last is the best.
        better = (residual <= state.residual) | (fit.differences is not None)
        return State(
            x=torch.where(each(better, fit.x), fit.x, state.x),
            best_support=torch.where(each(better, support), support, state.best_support),
            residual=residual.minimum(state.residual),
            idle=torch.where(residual < 0.99 * state.residual, 0, state.idle + 1),
            fit=fit,
            support=support,
        )

    def _least_squares(self, fit: Fit, support: Tensor, problem: Problem, stage: Stage) -> Fit:
        if fit.differences is None:
            fit = fit._replace(ahead=fit.x, age=torch.zeros_like(fit.age))
        accuracy = 10 * torch.finfo(fit.age.dtype).eps
        for step in range(self.inner):
            previous, fit = fit.x, self.descend(fit, support, problem, stage)
            # Stopping at rounding error makes no item depend on the others.
            at_hand = fit.x.device.type == "cpu" and has_values(fit.x) and not fit.x.requires_grad
            due = at_hand and step % 10 == 9
            if due and (norm(fit.x - previous) <= accuracy * norm(fit.x)).all():
                break
        return fit

    def image(self, state: State, problem: Problem) -> Tensor:  # type: ignore[override]
        return super().image(state.fit._replace(x=state.x), problem)

    def finished(self, state: State, previous: Tensor, problem: Problem, steps: int) -> Tensor:
        exact = state.residual <= max(self.tol, 10 * torch.finfo(previous.dtype).eps) * norm(
            problem.y
        )
        static = super().finished(state, previous, problem, steps) & (
            state.fit.x == state.x
        ).flatten(1).all(1)
        return (exact & (state.fit.differences is None)) | static | (state.idle >= _PATIENCE)

    def report(self, state: State, problem: Problem) -> dict[str, Any]:
        return {"support": state.best_support}
