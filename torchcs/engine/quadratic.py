"""Least squares with a quadratic analysis penalty: the image step of ADMM and GAP."""

import functools
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from .._tensors import divide, each, real_type, restrict
from ..operators.base import LinearOperator
from .analysis import largest_gain, shared_values, synthesise
from .linear import Map, conjugate_gradient
from .problem import Problem
from .unrolling import Rerouted

# Of mu ||L||^2 steps^2. Below it the system is too stiff for that many conjugate-gradient steps.
_LEAST_PENALTY = 3.2


@dataclass
class Quadratic:
    """argmin ||A x - y||^2 + mu (<x, H x> - 2 <x, target>), with H = L^H weights L + share.

    `solve` picks the most direct way that the operators allow. With `mu = None` it minimises the
    second term subject to A x = y.
    """

    problem: Problem
    L: LinearOperator
    mu: Tensor | None
    target: Tensor | float = 0.0
    weights: Tensor | None = None
    share: Tensor | float = 0.0
    implicit: int = 0  # if not 0, the backward pass solves too, in at most this many steps
    damping: float = 0.0  # added to H there, in case the system is singular

    def penalty(self, x: Tensor) -> Tensor:
        """H x."""
        if self.weights is None:
            result = restrict(self.L.normal(x), x)
        else:
            result = synthesise(self.L, self.weights * self.L.run(x, adjoint=False), x)
        alone = isinstance(self.share, float) and not self.share
        return result if alone else result + self.share * x

    def solve(
        self, x: Tensor, missed: Tensor, steps: int, reduction: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """The solution, or conjugate-gradient steps towards it from `x`; and the next `missed`.

        `missed` starts as zeros and is passed on from call to call.
        """
        problem = self.problem
        values = None if self.weights is not None else shared_values(self.L, problem, exact=True)
        if values is not None and self.mu is not None:
            return self._diagonal(values + self.share, self.mu), missed
        if self.mu is None and problem.spectrum is not None:
            return self._in_null_space(x, steps, reduction), missed
        return self._iterative(x, missed, steps, reduction)

    def _diagonal(self, values: Tensor | float, mu: Tensor) -> Tensor:
        basis = self.problem.spectrum
        if isinstance(values, float):
            return basis.regularised(self.target / values, mu * values)
        c = basis.to(self.target)
        mu = each(mu, c)
        return basis.back(
            (basis.values * basis.fitted + mu * c) * divide(1.0, basis.values + mu * values)
        )

    def _envelope(self, x: Tensor) -> Tensor | None:
        """What H is roughly, along the sensing operator's basis."""
        values = shared_values(self.L, self.problem, exact=False)
        least = 1e-6 * largest_gain(self.L, x)
        return values.clamp(min=least) if isinstance(values, Tensor) else None

    def _in_null_space(self, x: Tensor, steps: int, reduction: float) -> Tensor:
        basis, envelope = self.problem.spectrum, self._envelope(x)
        seen = basis.values > 0
        inverse = None if envelope is None else ~seen / envelope

        def precondition(r: Tensor) -> Tensor:
            return basis.back(basis.to(r) * inverse)

        def unseen(r: Tensor) -> Tensor:
            return r - basis.back(basis.to(r) * seen)

        x = x + basis.back((basis.fitted - basis.to(x)) * seen)
        residual = unseen(self.target - self.penalty(x))
        # Where the data fix every direction, what is left of the residual is rounding error.
        floor = 10 * torch.finfo(basis.values.dtype).eps * x[0].numel() ** 0.5
        invert = functools.partial(self._inverse, reduction=reduction, floor=floor)
        if inverse is not None:
            return x + invert(self.penalty, residual, steps, precondition=precondition)
        return x + invert(lambda d: unseen(self.penalty(d)), residual, steps)

    def _iterative(
        self, x: Tensor, missed: Tensor, steps: int, reduction: float
    ) -> tuple[Tensor, Tensor]:
        problem, basis, envelope = self.problem, self.problem.spectrum, self._envelope(x)
        gain = largest_gain(self.L, x)
        mu = torch.zeros_like(problem.sigma) if self.mu is None else self.mu
        # For a small mu, solve with a larger one and add back the data that this misses. That is
        # the method of multipliers, with the same fixed point. A preconditioner needs less of it.
        if basis is None:
            least = _LEAST_PENALTY / max(steps, 4) ** 2 / problem.spread
        else:
            least = 30 * torch.finfo(mu.dtype).eps ** 0.5
        eased = mu.clamp(min=least / gain)
        precondition: Map | None = None
        if envelope is not None:
            inverse = 1 / (basis.values + each(eased, basis.values) * envelope)
            precondition = lambda r: basis.back(basis.to(r) * inverse)  # noqa: E731
        elif basis is not None:
            precondition = lambda r: basis.resolvent(r, eased * gain / 2)  # noqa: E731

        def system(d: Tensor) -> Tensor:
            return torch.addcmul(problem.gram(d), each(eased, d), self.penalty(d))

        residual = problem.backprojection + missed + each(eased, x) * self.target - system(x)
        x = x + self._inverse(
            system, residual, steps, reduction=reduction, precondition=precondition
        )
        return x, each(1 - mu / eased, x) * (missed + problem.backprojection - problem.gram(x))

    def _inverse(self, system: Map, residual: Tensor, steps: int, **options: Any) -> Tensor:
        """Conjugate gradients. Their own derivative is erratic at a small residual, and there is
        none at zero; the exact solve's is one more solve.
        """

        def backward(gradients: tuple[Tensor, ...]) -> list[Tensor]:
            weight = self.damping * (1.0 if self.mu is None else each(self.mu.detach(), residual))
            most, reduction = (100, 1e-2) if self.problem.settled else (self.implicit, 1e-6)
            own: Any = {"reduction": reduction, "precondition": options.get("precondition")}
            return [conjugate_gradient(lambda d: system(d) + weight * d, gradients[0], most, **own)]

        if self.problem.settled:
            return Rerouted.apply(backward, residual)[0]
        if not (self.implicit and residual.requires_grad):
            return conjugate_gradient(system, residual, steps, **options)
        with torch.no_grad():
            move = conjugate_gradient(system, residual, steps, **options)
        (carrier,) = Rerouted.apply(backward, residual - system(move))
        return move + (carrier - carrier.detach())

    def solve_densely(self, x: Tensor) -> Tensor:
        """The solution by Cholesky factorisation, in double precision: for small signals."""
        problem, size = self.problem, x[0].numel()
        exact = x.dtype if x.device.type == "mps" else torch.promote_types(x.dtype, torch.float64)
        eye = torch.eye(size, dtype=exact, device=x.device)
        rows = self.L.run(eye.view(size, *x.shape[1:]), adjoint=False).flatten(1)
        weights = 1.0 if self.weights is None else self.weights.flatten(1).unsqueeze(1)
        share = self.share.flatten(1).unsqueeze(1) if isinstance(self.share, Tensor) else self.share
        H = restrict((rows.conj() * weights) @ rows.T, x) + share * eye
        G, b = (part.to(exact) for part in problem.dense)
        gain, eps = largest_gain(self.L, x), torch.finfo(exact).eps
        mu = torch.zeros_like(problem.sigma) if self.mu is None else self.mu
        mu, eased = (
            each(m.to(real_type(exact)), G) for m in (mu, mu.clamp(min=max(1e-6, 1e3 * eps) / gain))
        )
        # The ridge holds x where it is along any direction that nothing else determines.
        ridge = max(1e-13, 3 * eps)
        factor = torch.linalg.cholesky_ex(G + eased * H + ridge * eye).L
        solution = x.flatten(1).unsqueeze(2).to(exact)
        pull = self.target.flatten(1).unsqueeze(2) if isinstance(self.target, Tensor) else 0.0
        missed = torch.zeros_like(b)
        for _ in range(3):
            solution = torch.cholesky_solve(b + missed + eased * pull + ridge * solution, factor)
            missed = (1 - mu / eased) * (missed + b - G @ solution)
        return solution.to(x.dtype).view_as(x)
