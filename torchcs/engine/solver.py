"""The solver: a method written once, as a step, and run classically or unrolled."""

import copy
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import Module, has_values, norm, queued
from ..kernels import cores
from ..operators.base import LinearOperator
from .loop import Callback, iterate
from .noise import with_estimated_noise
from .problem import DOMAINS, Problem, pose
from .result import ConvergenceWarning, Result
from .unrolling import Learned, Stage

REVISION = 2  # of the rules by which networks are unrolled and trained


class Solver(Module):
    """A reconstruction method, written once as a step.

    Write `init` and a pure `step` over a `NamedTuple` whose tensors have the batch as first axis
    and whose field `x` is the image. This class scales the data, stops each item on its own,
    reports progress, and turns the step into a network with `unroll`.

    Args:
        domain: "real", "nonnegative" or "complex". By default it follows `A.H(y)`.
        max_iter: the most steps to take.
        tol: an item stops when its image changes by less than this, relative to its norm, between
            two checks. With 0, all `max_iter` steps are taken.
        settings: the positive numbers that `unroll` makes learnable, read from `stage`.
            They stay in the dictionary `solver.settings`, where you may change them.

    Examples:
        >>> class Landweber(cs.Solver):
        ...     def __init__(self):
        ...         super().__init__(settings={"step_size": 1.0})
        ...     def init(self, problem):
        ...         return collections.namedtuple("State", "x")(problem.start)
        ...     def step(self, state, problem, stage):
        ...         descent = problem.backprojection - problem.gram(state.x)
        ...         return state._replace(x=state.x + stage.step_size * descent)
        >>> Landweber()(torch.tensor([2.0]), cs.Matrix(torch.ones(1, 2)))
        tensor([1.0000, 1.0000])
    """

    check_every = 10
    convex = False
    views = 1  # only a `Shippable` has more
    _revision = REVISION  # a saved network keeps that of its file, and with it its output

    def __init__(
        self,
        *,
        domain: str | None = None,
        max_iter: int = 1000,
        tol: float = 1e-4,
        settings: dict[str, float] | None = None,
    ) -> None:
        super().__init__()
        self.domain = checks.choice("domain", domain, (*DOMAINS, None))
        self.max_iter = checks.integer("max_iter", max_iter)
        self.tol = checks.positive("tol", tol, zero=True)
        self.settings = {name: checks.positive(name, v) for name, v in (settings or {}).items()}
        self.depth: int | None = None
        self.gradient: str | None = None
        self.learned: Learned | None = None

    def init(self, problem: Problem) -> Any:
        """The state before the first step."""
        raise NotImplementedError(f"{type(self).__name__} needs an init method")

    def step(self, state: Any, problem: Problem, stage: Stage) -> Any:
        """The state after one more step."""
        raise NotImplementedError(f"{type(self).__name__} needs a step method")

    def image(self, state: Any, problem: Problem) -> Tensor:
        """The image that a state stands for."""
        return problem.constrain(state.x)

    def finished(self, state: Any, previous: Tensor, problem: Problem, steps: int) -> Tensor:
        """Which items can stop after `steps` steps, given `state.x` at the previous check."""
        # An image that noise alone explains tends to zero, so its size has a floor.
        size = norm(state.x).clamp(min=1e-2 * previous[0].numel() ** 0.5)
        return norm(state.x - previous) <= self.tol * size

    def allowance(self, problem: Problem) -> Tensor | None:
        """The largest residual that counts as converged, if the method promises one."""
        return None

    def report(self, state: Any, problem: Problem) -> dict[str, Tensor]:
        """The method's own fields of `Result`, under any names."""
        return {}

    def forward(
        self, y: Any, A: LinearOperator, sigma: Any = 0, x0: Any = None, **options: Any
    ) -> Tensor:
        """The image alone: `solve(y, A, sigma, x0, **options).x`."""
        return self.solve(y, A, sigma, x0, **options).x

    def solve(
        self,
        y: Any,
        A: LinearOperator,
        sigma: Any = 0,
        x0: Any = None,
        *,
        callback: Callback | None = None,
        progress: bool = False,
        gradient: str | None = None,
    ) -> Result:
        """Reconstruct x from y = A x + noise.

        Args:
            y: the measurements, `(..., *A.oshape)`.
            A: the sensing operator.
            sigma: the noise's standard deviation per measurement, E|n|^2 = sigma^2: a number, one
                per item, or "auto" to estimate it from `y`.
            x0: a first guess, `(..., *A.ishape)`.
            callback: called after every step with the number of steps and the current images.
            progress: shows a progress bar.
            gradient: makes the result differentiable. "unrolled" keeps every step in memory,
                "checkpoint" keeps some states and repeats the steps in the backward pass, and
                "implicit" (convex solvers) differentiates the fixed point in constant memory. A
                classical solver keeps no graph by default; a network does what `unroll` was told.
        """
        mode = self._gradient_mode(gradient or self.gradient)
        recording = mode is not None and torch.is_grad_enabled()
        waits = self.depth is None or torch.compiler.is_compiling()
        with (
            torch.set_grad_enabled(recording),
            cores.shared(),
            nullcontext() if waits else queued(),
        ):
            runner, problem = self._runner(), self._pose(y, A, sigma, x0)
            result = iterate(runner, problem, mode, callback, progress)
        if self.depth is None and self.tol and has_values(result.x) and not result.converged.all():
            warnings.warn(self._complaint(result, problem), ConvergenceWarning, stacklevel=2)
        return result

    def unroll(self, n: int | None, shared: bool = False, gradient: str | None = None) -> Self:
        """A copy that takes exactly `n` steps and whose settings are parameters.

        Untrained, it equals this solver with `max_iter=n, tol=0`, but that a `Lasso` does not scale
        its result into its balls.

        Args:
            n: the number of steps. With `None` the copy still runs until it converges, with
                shared parameters and implicit gradients.
            shared: whether all steps use the same parameters. Otherwise each step has its own
                settings, and its own copy of a prior or analysis operator that has parameters.
            gradient: as in `solve`; "unrolled" by default.

        Examples:
            >>> net = cs.SARA().unroll(5)
            >>> net.learned.log_gain["step_size"].shape
            torch.Size([5])
        """
        if self.learned is not None:
            raise ValueError("this solver is already unrolled; unroll the classical one")
        network = copy.deepcopy(self)
        network.depth = None if n is None else checks.integer("n", n)
        network.gradient = self._gradient_mode(
            gradient or ("implicit" if n is None else "unrolled")
        )
        network.learned = Learned(network, list(self.settings), 1 if shared or n is None else n)
        return network

    def stages(self, problem: Problem) -> Callable[[int], Stage]:
        """The stage of each step."""
        own = {**self.settings, **self._modules}
        if self.learned is None:
            return lambda index: Stage(index, own)
        table = list(self.learned.overrides(self.settings, problem.y))
        return lambda index: Stage(index, {**own, **table[min(index, len(table) - 1)]})

    def advance(self, problem: Problem, steps: int) -> Any:
        """The state after a fixed number of steps: how one solver warms up another."""
        state, stage = self.init(problem), self.stages(problem)
        for index in range(steps):
            state = self.step(state, problem, stage(index))
            cores.fit()
        return state

    def _estimate(self, problem: Problem, steps: int) -> Tensor:
        """The image after a fixed number of steps, without a gradient: another solver's start."""
        with torch.no_grad():
            own = replace(problem)  # what it remembers has no graph, and must not be shared
            return self.image(self.advance(own, steps), own)

    @property
    def _planned(self) -> int | None:
        """How many steps a solve takes, if that does not depend on the data."""
        return None

    def _runner(self) -> "Solver":
        if self.views != 1:
            raise ValueError("views above 1 need a network with a prior: ADMM(prior).unroll(n)")
        return self

    def _pose(self, y: Any, A: LinearOperator, sigma: Any, x0: Any) -> Problem:
        if not isinstance(sigma, str):
            problem = pose(y, A, sigma, x0, self.domain)
        elif sigma == "auto":
            analysis = getattr(self, "analysis", None) or getattr(self, "basis", None)
            problem = with_estimated_noise(pose(y, A, 0, x0, self.domain), analysis)
        else:
            raise ValueError(f"sigma must be a number, one per item, or 'auto'; got {sigma!r}")
        problem.least_noise = self.settings.get("least_noise", 0.0)
        return problem

    def _gradient_mode(self, mode: str | None) -> str | None:
        checks.choice("gradient", mode, ("unrolled", "checkpoint", "implicit", None))
        if mode == "implicit" and not self.convex:
            raise ValueError(
                f"gradient='implicit' needs a convex solver, and this {type(self).__name__} is "
                "not; use 'checkpoint'"
            )
        return mode

    def _complaint(self, result: Result, problem: Problem) -> str:
        failed = ~result.converged
        share = f" for {int(failed.sum())} of {failed.numel()} items" * (failed.numel() > 1)
        start = f"{type(self).__name__} did not converge{share}"
        size = (norm(problem.y) * problem.scale * problem.gain).view_as(failed)
        if not (result.residual <= size)[failed].all() or not result.x.isfinite().all():
            return f"{start}: it diverged; is its step size too large?"
        if (result.iterations[failed] < self.max_iter).all():
            return f"{start}: no image fits the data within the noise bound; is sigma too small?"
        return f"{start} in max_iter={self.max_iter} steps; raise max_iter or tol, or check sigma"


def checked_start(start: Solver | None) -> Solver | None:
    """The solver that a caller gave for the first estimate, if any."""
    if start is not None:
        checks.instance("start", start, Solver, "cs.FISTA()")
    return start
