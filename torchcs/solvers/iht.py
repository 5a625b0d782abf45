"""Accelerated iterative hard thresholding."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, dot, each
from ..operators.analysis.identity import Identity
from ..operators.base import LinearOperator
from ..priors.sparsity import Sparse
from .analysis import analyse, checked, synthesise
from .base import Solver
from .linear import conjugate_gradient
from .problem import Problem
from .unrolling import Stage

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
        c = analyse(self.basis, problem.start)
        if c.shape != problem.start.shape:
            raise ValueError(
                f"basis must be orthonormal, such as cs.Wavelet(); {self.basis} is not"
            )
        support = Sparse().select(c, self.k)
        return State(synthesise(self.basis, c * support, problem.start), support)

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        W, x = stage.basis, state.x

        def on(support: Tensor, image: Tensor) -> Tensor:
            return synthesise(W, support * W.run(image, adjoint=False), x)

        def thresholded(length: Tensor | float) -> State:
            c = W.run(x + length * downhill, adjoint=False)
            support = Sparse().select(c, self.k)
            return State(synthesise(W, c * support, x), support)

        downhill = problem.backprojection - problem.gram(x)
        along = on(state.support, downhill)
        length = divide(dot(along, along), dot(along, problem.gram(along)))
        bold, safe = thresholded(stage.step_size * each(length, x)), thresholded(1.0)
        better = each(problem.residual(bold.x) <= problem.residual(safe.x), x)
        x, support = (torch.where(better, a, b) for a, b in zip(bold, safe))
        residual = on(support, problem.backprojection - problem.gram(x))
        floor = 10 * torch.finfo(length.dtype).eps * x[0].numel() ** 0.5
        x = x + conjugate_gradient(
            lambda d: on(support, problem.gram(d)), residual, _CG_STEPS, floor=floor
        )
        return State(x, support)

    def report(self, state: State, problem: Problem) -> dict[str, Tensor]:
        return {"support": state.support}
