"""Recovery via collaborative sparsity."""

from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, each, last_axes, mix, norm, readable, root, squared
from ..engine.problem import Problem
from ..engine.quadratic import Quadratic
from ..engine.solver import Solver, checked_start
from ..engine.unrolling import Stage
from ..operators.analysis.differences import Gradient
from ..operators.analysis.identity import Identity
from ..operators.joint import channels_of
from ..priors.base import Scale
from ..priors.groups import Grouped, Schedule
from ..priors.nonlocal_model import Nonlocal
from ..priors.shrinkage import clip
from .basis_pursuit import BasisPursuit

_HEAD_START = 0.35  # of the first level, that is left of the aliasing after a solver of one's own


class State(NamedTuple):
    x: Tensor
    clean: Tensor  # the nonlocal copy of x
    local: Tensor | None  # the scaled multipliers of w = D x
    collaborative: Tensor  # and of clean = x
    missed: Tensor
    contrast: Tensor  # the first estimate's standard deviation, which thresholds are relative to
    brightness: Tensor  # the same for the first threshold
    memory: Any = None


class RCoS(Solver):
    """Recovery via collaborative sparsity (Zhang et al. 2012): local and nonlocal together.

        min ||D x||_1 + alpha ||Theta x||_0  subject to  A x = y

    D takes differences, and Theta is the 3-D transform of groups of similar blocks. A step is one
    pass of the paper's augmented Lagrangian: shrink the differences, hard-threshold the groups,
    then update the image. Beyond the paper, it starts from total variation, lowers the threshold
    geometrically to the noise level, weights groups by their sparsity, and fits the data exactly
    where the operator allows. It stops when the threshold has arrived.

    Args:
        model: the blocks and groups; `Nonlocal()` by default, or `LowRank()`.
        steps: how many steps the threshold takes to fall.
        tv: the penalty on the differences, relative to that on the groups. `LowRank` does
            better without them, and leaves them out.
        start: a classical solver that makes the first estimate, in place of total variation. The
            threshold then starts lower.
        warmup: the steps that make the first estimate, unless there is an `x0`.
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
        model: Grouped | None = None,
        *,
        steps: int = 50,
        tv: float = 0.1,
        start: Solver | None = None,
        warmup: int = 30,
        domain: str | None = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
    ) -> None:
        settings = {"threshold": 1.0, "tv": tv, "multiplier": 1.0, "penalty": 1.0}
        super().__init__(domain=domain, max_iter=max_iter, tol=tol, settings=settings)
        self.model = Nonlocal() if model is None else model
        checks.instance("model", self.model, Grouped, "cs.Nonlocal() or cs.LowRank()")
        self.steps, self.tv = checks.integer("steps", steps), tv
        self.start = checked_start(start)
        self.warmup = checks.integer("warmup", warmup, 0)
        self.differences = Gradient(periodic=False)

    def init(self, problem: Problem) -> State:
        x = problem.start
        if x.ndim < 3:
            raise ValueError(f"RCoS needs images, but one signal has shape {tuple(x.shape[1:])}")
        if problem.x0 is None:
            x = self._first_estimate(problem)
        # Thresholds follow the first estimate's contrast, so a flat x0 is of no use.
        elif not readable(flat := _contrast(x) < 0.1 * _contrast(problem._unaided)) or flat.any():
            x = torch.where(each(flat, x), self._first_estimate(replace(problem, x0=None)), x)
        zero, plan = torch.zeros_like(x), self._schedule(problem)
        local = torch.zeros_like(self.differences(x)) if plan.local else None
        contrast = _contrast(x).clamp(min=1e-4)
        return State(
            x, x, local, zero, zero, contrast, contrast * (_emptiness(x) if plan.lit else 1)
        )

    def _first_estimate(self, problem: Problem) -> Tensor:
        if self.start is not None:
            return self.start._estimate(problem, self.warmup)
        return BasisPursuit(self.differences, isotropic=True).advance(problem, self.warmup).x

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        plan, x = self._schedule(problem), state.x
        level = self._falling_level(state, plan, problem, stage)
        # The x sub-problem, equation 21.
        noisy = mix(state.clean, x, plan.relaxation) + state.collaborative
        scale = Scale(problem.scale, level, channels_of(problem.operator, self.model._joins))
        clean, memory = stage.model.shrink(noisy, level, scale, None, state.memory)
        collaborative = stage.multiplier * (noisy - clean)
        # Outside the multiplier, which would wind up where noise asks for negative light.
        clean = clean if plan.local else problem.constrain(clean)
        local, target = self._smoothed(state, clean - collaborative, level, problem, stage)
        # The weight of the filtered image beside the data: about the ratio of their errors' powers.
        trust = stage.penalty * plan.trust * problem.noise_power / level**2
        fit = Quadratic(problem, Identity(), trust + 10 * torch.finfo(level.dtype).eps, target)
        x, missed = fit.solve(x, state.missed, 5)
        return State(
            x, clean, local, collaborative, missed, state.contrast, state.brightness, memory
        )

    def _smoothed(
        self, state: State, target: Tensor, level: Tensor, problem: Problem, stage: Stage
    ) -> tuple[Tensor | None, Tensor]:
        """The differences' multiplier, and where they move the target of the u sub-problem."""
        if state.local is None:
            return None, target
        D, x, tv = self.differences, state.x, stage.tv
        # The w sub-problem, equations 11 and 12: what soft thresholding removes is the multiplier.
        local = clip(D.run(x, adjoint=False) + state.local, each(level, state.local))
        # Equation 13: a gradient step on the differences, exact in the rest.
        pull = x - target + tv * D.run(2 * local - state.local, adjoint=True)
        return local, problem.constrain(x - pull / (1 + 8 * tv))

    def _schedule(self, problem: Problem) -> Schedule:
        share = problem.measurements / problem.backprojection[0].numel()
        spread = problem.spread if problem.spectrum is None else torch.ones_like(share)
        plan = self.model._schedule(channels_of(problem.operator, self.model._joins), share, spread)
        return plan if self.start is None else plan._replace(first=_HEAD_START * plan.first)

    def _falling_level(
        self, state: State, plan: Schedule, problem: Problem, stage: Stage
    ) -> Tensor:
        """The error to filter out: first the aliasing, at last little more than the noise."""
        last = ((plan.last * state.contrast) ** 2 + (plan.floor * problem.sigma) ** 2).sqrt()
        first = (plan.first * state.brightness).maximum(last)
        progress = min(stage.index / max(self.steps - 1, 1), 1)
        return stage.threshold * first ** (1 - progress) * last**progress

    @property
    def _planned(self) -> int:
        return self.steps

    def finished(self, state: State, previous: Tensor, problem: Problem, steps: int) -> Tensor:
        return torch.full_like(problem.sigma, steps >= self.steps, dtype=torch.bool)


def _contrast(x: Tensor) -> Tensor:
    return norm(x - x.mean(last_axes(2), keepdim=True)) / x[0].numel() ** 0.5


def _emptiness(x: Tensor) -> Tensor:
    """About how much brighter an image's lit parts are than its rms, by the fourth moment."""
    power = squared(x).flatten(1)
    return root(divide(root(power.square().mean(1)), 2 * power.mean(1))).clamp(min=1)
