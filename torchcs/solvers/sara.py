"""Sparsity averaging reweighted analysis."""

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import each, root
from ..operators.base import LinearOperator
from .basis_pursuit import BasisPursuit, State, P
from .problem import Problem
from .unrolling import Stage


class SARA(BasisPursuit):
    def __init__(
        self,
        analysis: LinearOperator | None = None,
        isotropic: bool = False,
        *,
        rounds: int = 10,
        domain: str | None = None,
        max_iter: int = 2000,
        tol: float = 1e-3,
    ) -> None:
        super().__init__(analysis, isotropic, domain=domain, max_iter=max_iter, tol=tol)
        self.rounds = checks.integer("rounds", rounds)

    def adapt(self, state: State, coefficients: Tensor, problem: Problem, stage: Stage) -> State:
        m = self.magnitudes(coefficients)
        k = (stage.index - P("FIRST", 20)) / P("EVERY", 10)
        if k >= 0 and k == int(k) and k < P("ROUNDS", 10):
            std = m.flatten(1).square().mean(1).sqrt()
            floor = problem.sigma * (problem.measurements / m[0].numel()).sqrt() * P("FN", 1)
            floor = torch.maximum(floor, P("FM", 0) * m.flatten(1).mean(1))
            floor = torch.maximum(floor, P("FQ", 0) * m.flatten(1).add(1e-9).log().mean(1).exp())
            gamma = each(torch.maximum(std * P("BETA", .1) ** k, floor), m)
            w = gamma / (gamma + m)
            state = state._replace(weights=w / each(w.flatten(1).mean(1), w))
        return super().adapt(state, coefficients, problem, stage)
