"""Recovery via collaborative sparsity."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import each, last_axes, norm
from ..engine.problem import Problem
from ..engine.quadratic import Quadratic
from ..engine.solver import Solver
from ..engine.unrolling import Stage
from ..operators.analysis.differences import Gradient
from ..operators.analysis.identity import Identity
from ..priors.base import Scale
from ..priors.nonlocal_model import Nonlocal
from ..priors.shrinkage import clip
from .basis_pursuit import BasisPursuit

_FIRST, _LAST = 0.4, 0.025  # the noise level that the groups are filtered for, over the contrast


class State(NamedTuple):
    x: Tensor
    local: Tensor  # the scaled multipliers of w = D x
    collaborative: Tensor  # and of the nonlocal copy of x
    missed: Tensor
    contrast: Tensor  # the first estimate's standard deviation, which thresholds are relative to
    matches: Any = None


class RCoS(Solver):
    """Recovery via collaborative sparsity (Zhang et al. 2012): local and nonlocal together.

        min ||D x||_1 + alpha ||Theta x||_0  subject to  A x = y

    D takes differences, and Theta is the 3-D transform of groups of similar blocks. A step is one
    pass of the paper's augmented Lagrangian: shrink the differences, hard-threshold the groups,
    then update the image. Beyond the paper, it starts from total variation, lowers the threshold
    geometrically to the noise level, weights groups by their sparsity, and fits the data exactly
    where the operator allows. It stops when the threshold has arrived.

    Args:
        model: the blocks and groups; `Nonlocal()` by default.
        steps: how many steps the threshold takes to fall.
        tv: the penalty on the differences, relative to that on the groups.
        warmup: the total-variation steps that make the first estimate, unless there is an `x0`.
        domain, max_iter, tol: as for `Solver`.

    Shapes: `(..., *A.oshape)` to `(..., *A.ishape)`; the last two axes of `A.ishape` are an image.

    Examples:
        >>> x = cs.phantoms.photograph("camera", 64)
        >>> A = cs.Scrambled(x.shape, ratio=0.3, seed=0)
        >>> bool(cs.psnr(cs.RCoS()(A(x), A), x) > 28)
        True
    """

    check_every = 1

    def __init__(
        self,
        model: Nonlocal | None = None,
        *,
        steps: int = 50,
        tv: float = 0.1,
        warmup: int = 30,
        domain: str | None = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
    ) -> None:
        settings = {"threshold": 1.0, "tv": tv, "multiplier": 1.0, "penalty": 1.0}
        super().__init__(domain=domain, max_iter=max_iter, tol=tol, settings=settings)
        self.model = Nonlocal() if model is None else model
        checks.instance("model", self.model, Nonlocal, "cs.Nonlocal()")
        self.steps, self.tv = checks.integer("steps", steps), tv
        self.warmup = checks.integer("warmup", warmup, 0)
        self.differences = Gradient(periodic=False)

    def init(self, problem: Problem) -> State:
        x = problem.start
        if x.ndim < 3:
            raise ValueError(f"RCoS needs images, but one signal has shape {tuple(x.shape[1:])}")
        if problem.x0 is None:
            x = BasisPursuit(self.differences, isotropic=True).advance(problem, self.warmup).x
        contrast = norm(x - x.mean(last_axes(2), keepdim=True)) / x[0].numel() ** 0.5
        zero = torch.zeros_like(x)
        return State(x, torch.zeros_like(self.differences(x)), zero, zero, contrast.clamp(min=1e-4))

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        D, x, level = self.differences, state.x, self._falling_level(state.contrast, problem, stage)
        # The w sub-problem, equations 11 and 12: what soft thresholding removes is the multiplier.
        local = clip(D.run(x, adjoint=False) + state.local, each(level, state.local))
        # The x sub-problem, equation 21.
        noisy = x + state.collaborative
        clean, matches = stage.model.shrink(
            noisy, level, Scale(problem.scale, level), None, state.matches
        )
        collaborative = stage.multiplier * (noisy - clean)
        # The u sub-problem, equation 13: a gradient step on the differences, exact in the rest.
        pull = x - (clean - collaborative) + stage.tv * D.run(2 * local - state.local, adjoint=True)
        target = problem.constrain(x - pull / (1 + 8 * stage.tv))
        fit = Quadratic(problem, Identity(), _trust_in_groups(level, problem, stage), target)
        x, missed = fit.solve(x, state.missed, 5)
        return State(x, local, collaborative, missed, state.contrast, matches)

    def _falling_level(self, contrast: Tensor, problem: Problem, stage: Stage) -> Tensor:
        """The error to filter out: first the aliasing, at last little more than the noise."""
        last = ((_LAST * contrast) ** 2 + problem.sigma**2).sqrt()
        first = (_FIRST * contrast).maximum(last)
        progress = min(stage.index / max(self.steps - 1, 1), 1)
        return stage.threshold * first ** (1 - progress) * last**progress

    def finished(self, state: State, previous: Tensor, problem: Problem, steps: int) -> Tensor:
        return torch.full_like(problem.sigma, steps >= self.steps, dtype=torch.bool)


def _trust_in_groups(level: Tensor, problem: Problem, stage: Stage) -> Tensor:
    """The weight of the filtered image beside the data: about the ratio of their errors' powers."""
    return stage.penalty * 0.8 * problem.noise_power / level**2 + 10 * torch.finfo(level.dtype).eps
