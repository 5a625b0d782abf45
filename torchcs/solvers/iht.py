"""Accelerated iterative hard thresholding."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, dot, each
from ..engine.analysis import checked, in_basis, synthesise
from ..engine.linear import conjugate_gradient
from ..engine.problem import Problem
from ..engine.solver import Solver
from ..engine.unrolling import Stage
from ..operators.analysis.identity import Identity
from ..operators.base import LinearOperator
from ..priors.sparsity import Sparse

_CG_STEPS = 3


class State(NamedTuple):
    x: Tensor
    support: Tensor


class IHT(Solver):
    """Accelerated iterative hard thresholding (Blumensath 2012): min ||A x - y|| with W x k-sparse.

    Each step thresholds after a gradient step of the length that is best on the current support, or
    of the safe length 1 / ||A||^2 if that fits better. Three conjugate-gradient steps on the new
    support follow. `sigma` plays no part.

    Args:
        k: the sparsity.
        basis: W, orthonormal; the identity by default.
        domain, max_iter, tol: as for `Solver`.

    Shapes: `(..., *A.oshape)` to `(..., *A.ishape)`. `Result.support` is shaped like W x.

    Examples:
        >>> cs.IHT(1)(torch.tensor([2.0, -1.0]), cs.Matrix(torch.eye(2)))
        tensor([2., 0.])
    """

    def __init__(
        self,
        k: int,
        basis: LinearOperator | None = None,
        *,
        domain: str | None = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
    ) -> None:
        super().__init__(domain=domain, max_iter=max_iter, tol=tol, settings={"step_size": 1.0})
        self.k, self.basis = checks.integer("k", k), checked("basis", basis, Identity(1))

    def init(self, problem: Problem) -> State:
        in_basis(self.basis, problem.start)
        return self._thresholded(problem.start, self.basis)

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        W, x = stage.basis, state.x
        downhill = problem.backprojection - problem.gram(x)
        along = _on_support(downhill, state.support, W)
        length = divide(dot(along, along), dot(along, problem.gram(along)))
        bold = self._thresholded(x + stage.step_size * each(length, x) * downhill, W)
        safe = self._thresholded(x + downhill, W)
        better = each(problem.residual(bold.x) <= problem.residual(safe.x), x)
        x, support = (torch.where(better, a, b) for a, b in zip(bold, safe))
        return State(_accelerated(x, support, problem, W), support)

    def _thresholded(self, x: Tensor, W: LinearOperator) -> State:
        c = W.run(x, adjoint=False)
        support = Sparse().select(c, self.k)
        return State(synthesise(W, c * support, x), support)

    def report(self, state: State, problem: Problem) -> dict[str, Tensor]:
        return {"support": state.support}


def _on_support(x: Tensor, support: Tensor, W: LinearOperator) -> Tensor:
    return synthesise(W, support * W.run(x, adjoint=False), x)


def _accelerated(x: Tensor, support: Tensor, problem: Problem, W: LinearOperator) -> Tensor:
    """A few conjugate-gradient steps towards the best fit on the support."""
    residual = _on_support(problem.backprojection - problem.gram(x), support, W)
    floor = 10 * torch.finfo(x.dtype).eps * x[0].numel() ** 0.5
    return x + conjugate_gradient(
        lambda d: _on_support(problem.gram(d), support, W), residual, _CG_STEPS, floor=floor
    )
