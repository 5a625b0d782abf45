"""Sparsity averaging reweighted analysis."""

from torch import Tensor

from .. import _checks as checks
from .._tensors import each, norm
from ..engine.problem import Problem
from ..engine.unrolling import Stage
from ..operators.base import LinearOperator
from .basis_pursuit import BasisPursuit, State

_DECAY = 0.1  # the paper's beta


class SARA(BasisPursuit):
    """Sparsity averaging reweighted analysis (Carrillo et al. 2013).

    Solves min ||W Psi x||_1 subject to ||A x - y|| <= epsilon in rounds, with the weights

        W = gamma / (gamma + |Psi x|)

    taken from the round before. gamma starts at the coefficients' rms and falls tenfold each round
    to a floor: the paper's noise level sigma sqrt(M / D), plus 0.3 of the mean coefficient, which
    keeps clean data from freezing early mistakes. A round is a few steps of `BasisPursuit` from the
    last round's state, and the last round runs until it converges.

    Args:
        analysis: Psi; `WaveletDictionary()` by default.
        isotropic: weights and sums the l2 norms along the axis that `analysis` adds.
        rounds: the most rounds, the unweighted first one included.
        period: the steps in a round. A solve or network that is no longer takes four short ones.
        domain, max_iter, tol: as for `Solver`.

    Shapes: `(..., *A.oshape)` to `(..., *A.ishape)`.

    Examples:
        >>> x = cs.phantoms.photograph("camera", 64)
        >>> A = cs.SpreadSpectrum(x.shape, ratio=0.3, seed=0)
        >>> y, sigma = cs.simulate(A, x, isnr=30, seed=0)
        >>> bool(cs.snr(cs.SARA(domain="nonnegative")(y, A, sigma), x) > 24)
        True
    """

    convex = False

    def __init__(
        self,
        analysis: LinearOperator | None = None,
        isotropic: bool = False,
        *,
        rounds: int = 10,
        period: int = 10,
        domain: str | None = None,
        max_iter: int = 2000,
        tol: float = 1e-3,
    ) -> None:
        super().__init__(analysis, isotropic, domain=domain, max_iter=max_iter, tol=tol)
        self.rounds = checks.integer("rounds", rounds)
        self.period = checks.integer("period", period)
        self.settings.update(step_size=2.0, gamma=1.0)

    @property
    def _period(self) -> int:
        steps = self.depth or self.max_iter
        return max(steps // 4, 1) if steps <= self.period and self._revision > 1 else self.period

    def adapt(self, state: State, size: Tensor, problem: Problem, stage: Stage) -> State:
        finished_rounds, count = stage.index // self._period, size[0].numel()
        if finished_rounds < self.rounds:
            noise = problem.sigma * (problem.measurements / count).sqrt()
            floor = noise + 0.3 * size.flatten(1).mean(1) + 1e-9
            gamma = (norm(size) * (_DECAY ** (finished_rounds - 1) / count**0.5)).maximum(floor)
            weights = (each(stage.gamma * gamma, size) + size).reciprocal()  # W, up to a factor
            state = state._replace(weights=weights * each(1 / weights.flatten(1).mean(1), size))
        return super().adapt(state, size, problem, stage)

    def finished(self, state: State, previous: Tensor, problem: Problem, steps: int) -> Tensor:
        reweighted = steps >= self.period * min(self.rounds, 4)
        return super().finished(state, previous, problem, steps) & reweighted
