"""The solver: one loop for every method, classical or unrolled."""

import contextlib
import copy
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .. import _checks as checks
from .._tensors import Module, each, has_values, norm
from ..operators.base import LinearOperator
from .problem import DOMAINS, Problem, is_blank, pose
from .result import ConvergenceWarning, Result, gather
from .unrolling import Learned, Stage, at_fixed_point

Callback = Callable[[int, Tensor], Any]
VIEWS = (1, 2, 4)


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

    Attributes:
        views: 1, 2 or 4. In `eval` mode, a network with a prior returns its mean over this many
            mirror images: a little better, for that many times the work.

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
    _trained_for: type | None = None  # the kind of operator, for a shipped network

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
        self.views = 1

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
        """The method's own fields of `Result`."""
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
        with torch.set_grad_enabled(mode is not None and torch.is_grad_enabled()):
            result = self._runner()._loop(self._pose(y, A, sigma, x0), mode, callback, progress)
        if self._trained_for and not self.training and not isinstance(A, self._trained_for):
            warnings.warn(
                f"this network was trained for {self._trained_for.__name__}, not "
                f"{type(A).__name__}, and may do far worse than a classical solver",
                stacklevel=2,
            )
        if self.depth is None and self.tol and has_values(result.x) and not result.converged.all():
            warnings.warn(self._complaint(result), ConvergenceWarning, stacklevel=2)
        return result

    def unroll(self, n: int | None, shared: bool = False, gradient: str | None = None) -> Self:
        """A copy that takes exactly `n` steps and whose settings are parameters.

        Untrained, it equals this solver with `max_iter=n, tol=0`.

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
        return state

    def _runner(self) -> "Solver":
        if checks.choice("views", self.views, VIEWS) == 1 or self.training:
            return self
        from .mirrors import Averaged  # which is itself a solver

        return Averaged(self)

    def _pose(self, y: Any, A: LinearOperator, sigma: Any, x0: Any) -> Problem:
        if not isinstance(sigma, str):
            return pose(y, A, sigma, x0, self.domain)
        from .noise import with_estimated_noise  # which is itself built on a solver

        if sigma != "auto":
            raise ValueError(f"sigma must be a number, one per item, or 'auto'; got {sigma!r}")
        analysis = getattr(self, "analysis", None) or getattr(self, "basis", None)
        return with_estimated_noise(pose(y, A, 0, x0, self.domain), analysis)

    def _gradient_mode(self, mode: str | None) -> str | None:
        checks.choice("gradient", mode, ("unrolled", "checkpoint", "implicit", None))
        if mode == "implicit" and not self.convex:
            raise ValueError(
                f"gradient='implicit' needs a convex solver, and this {type(self).__name__} is "
                "not; use 'checkpoint'"
            )
        return mode

    def _loop(
        self, problem: Problem, mode: str | None, callback: Callback | None, progress: bool
    ) -> Result:
        steps, stage = self.depth or self.max_iter, self.stages(problem)
        stops = self.depth is None and self.tol > 0 and has_values(problem.y)
        recording = torch.is_grad_enabled() and mode != "implicit"
        with torch.set_grad_enabled(recording):
            state = self.init(problem)
        # A state is a fraction of a step's graph, so short runs of steps take the least memory.
        repeats = mode == "checkpoint" and recording
        stride = max(math.isqrt(steps) // 2, 1) if repeats and not (stops or callback) else 1
        items = torch.arange(len(problem.y), device=problem.y.device)
        retired: list[dict[str, Tensor]] = []

        def outcome(
            state: Any, problem: Problem, items: Tensor, done: Tensor, count: int
        ) -> dict[str, Tensor]:
            if mode == "implicit" and torch.is_grad_enabled():
                problem = replace(problem, settled=True)  # forgets what it had without a graph
                again = functools.partial(self.step, problem=problem, stage=stage(count | 1))
                state = at_fixed_point(again, state, self.max_iter, self.tol)
            return {"items": items, **self._outcome(state, problem, done, count)}

        # Items leave the batch as they finish, so the rest run as they would alone.
        done, count, previous = is_blank(problem) if stops else None, 0, state.x
        with _progress_bar(progress, type(self).__name__, steps) as bar:
            while count < steps and not (stops and done is not None and done.all()):
                if done is not None and done.any():
                    gone, left = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
                    retired.append(
                        outcome(
                            _take(state, gone), problem.take(gone), items[gone], done[gone], count
                        )
                    )
                    state, problem, items = _take(state, left), problem.take(left), items[left]
                    previous = state.x
                run = [stage(index) for index in range(count, min(count + stride, steps))]
                with torch.set_grad_enabled(recording):
                    if repeats:
                        state = checkpoint(self._afresh, state, problem, run, use_reentrant=False)
                    else:
                        state = self.step(state, problem, run[0])
                count, done = count + len(run), None
                if stops and count % self.check_every == 0:
                    with torch.no_grad():
                        done, previous = self.finished(state, previous, problem, count), state.x
                if callback is not None:
                    now = {"items": items, "x": self._scaled_image(state, problem).detach()}
                    callback(count, gather([now, *retired], problem.batch)["x"].detach())
                bar(len(run))
        done = torch.zeros_like(items, dtype=torch.bool) if done is None else done
        return Result(
            **gather([*retired, outcome(state, problem, items, done, count)], problem.batch)
        )

    def _afresh(self, state: Any, problem: Problem, run: list[Stage]) -> Any:
        # Repeated steps must do the same work, so they may not find what the first run remembered.
        problem = replace(problem)
        for stage in run:
            state = self.step(state, problem, stage)
        return state

    def _scaled_image(self, state: Any, problem: Problem) -> Tensor:
        x = self.image(state, problem)
        seen = (problem.backprojection != 0).flatten(1).any(1)
        return x * each(problem.scale * seen, x)

    def _outcome(self, state: Any, problem: Problem, done: Tensor, count: int) -> dict[str, Tensor]:
        x, unit = self._scaled_image(state, problem), (problem.scale * problem.gain).detach()
        with torch.no_grad():
            residual = problem.residual(x / each(problem.scale, x))
            allowance = self.allowance(problem)
            return {
                "x": x,
                "iterations": torch.full_like(done, count, dtype=torch.long),
                "converged": done if allowance is None else done & (residual <= allowance),
                "residual": residual * unit,
                "sigma": problem.sigma * unit,
                **self.report(state, problem),
            }

    def _complaint(self, result: Result) -> str:
        failed = ~result.converged
        share = f"{int(failed.sum())} of {failed.numel()} items"
        start = f"{type(self).__name__} did not converge for {share}"
        if (result.iterations[failed] < self.max_iter).all():
            return f"{start}: no image fits the data within the noise bound; is sigma too small?"
        return f"{start} in max_iter={self.max_iter} steps; raise max_iter or tol, or check sigma"


def _take(state: Any, index: Tensor) -> Any:
    if isinstance(state, tuple):
        return type(state)(*(_take(part, index) for part in state))
    return state[index] if isinstance(state, Tensor) else state


@contextlib.contextmanager
def _progress_bar(shown: bool, name: str, steps: int) -> Iterator[Callable[[int], Any]]:
    if not shown:
        yield lambda _: None
        return
    from tqdm.auto import tqdm

    with tqdm(total=steps, desc=name, unit="step") as bar:
        yield bar.update
        bar.total = bar.n  # converging early completes the bar
