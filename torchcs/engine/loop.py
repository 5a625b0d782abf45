"""The one loop, for every method, classical or unrolled."""

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from .._tensors import each, has_values, norm
from ..kernels import cores
from .problem import Problem
from .progress import Bar, Forecast
from .result import Result, gather, gathered
from .unrolling import Stage, at_fixed_point

_DIVERGED = 10  # a residual of this many times ||y||, which the zero image would leave
Callback = Callable[[int, Tensor], Any]


def iterate(
    solver: Any, problem: Problem, mode: str | None, callback: Callback | None, progress: bool
) -> Result:
    """Repeat the step of a `Solver` until every item has finished or the steps run out."""
    steps, batch = solver.depth or solver.max_iter, _Batch(solver, problem, mode)
    stops = solver.depth is None and solver.tol > 0 and has_values(problem.y)
    # A state is a fraction of a step's graph, so short runs of steps take the least memory.
    stride = max(math.isqrt(steps) // 2, 1) if batch.repeats and not (stops or callback) else 1
    done = ~_is_seen(problem) if stops else None
    forecast, name = Forecast(solver, steps, stops), type(solver).__name__
    with Bar(progress, "step", forecast.total, name) as bar:
        while batch.count < steps and (done is None or batch.retire(done)):
            batch.advance(taken := min(stride, steps - batch.count))
            due = stops and batch.count % solver.check_every == 0
            if due and progress:
                bar.total = forecast.revised(batch.state.x, batch.previous, batch.count)
            done = batch.finished() if due else None
            if callback is not None:
                callback(batch.count, batch.images())
            bar.advance(taken)
            cores.fit()
    return batch.result(done)


class _Batch:
    """The items still being solved. Finished ones leave, so the rest run as they would alone."""

    def __init__(self, solver: Any, problem: Problem, mode: str | None) -> None:
        self.solver, self.problem, self.stage = solver, problem, solver.stages(problem)
        self.implicit = torch.is_grad_enabled() and mode == "implicit"
        self.recording = torch.is_grad_enabled() and not self.implicit
        self.repeats = self.recording and mode == "checkpoint"
        with torch.set_grad_enabled(self.recording):
            self.state = solver.init(problem)
        self.items = torch.arange(len(problem.y), device=problem.y.device)
        self.count, self.previous, self.last = 0, self.state.x, self.state.x
        self.retired: list[dict[str, Tensor]] = []

    def advance(self, steps: int) -> None:
        self.last = self.state.x
        run = [self.stage(self.count + index) for index in range(steps)]
        with torch.set_grad_enabled(self.recording):
            if self.repeats:
                self.state = checkpoint(
                    _afresh, self.solver, self.state, self.problem, run, use_reentrant=False
                )
            else:
                self.state = self.solver.step(self.state, self.problem, run[0])
        self.count += steps

    def finished(self) -> Tensor:
        previous, self.previous = self.previous, self.state.x
        with torch.no_grad():
            done = self.solver.finished(self.state, previous, self.problem, self.count)
            # An iteration that goes round in a circle is back where it was at every check.
            x, noise = self.state.x, max(self.solver.tol, 1e-4) * self.state.x[0].numel() ** 0.5
            circling = norm(x - self.last) > 10 * (norm(x - previous) + noise)
            return (done & ~circling) | ~norm(x).isfinite()

    def retire(self, done: Tensor) -> bool:
        """Whether any item goes on. If so, those that are `done` are set aside."""
        if done.all():
            return False
        if done.any():
            gone, left = done.nonzero()[:, 0], (~done).nonzero()[:, 0]
            self.retired.append(self._outcome(*self._part(gone), done[gone]))
            self.state, self.problem, self.items = self._part(left)
            self.previous = self.state.x
        return True

    def images(self) -> Tensor:
        now = {"items": self.items, "x": self._image(self.state, self.problem)}
        return gather([now, *self.retired], self.problem.batch)["x"].detach()

    def result(self, done: Tensor | None) -> Result:
        done = torch.zeros_like(self.items, dtype=torch.bool) if done is None else done
        last = self._outcome(self.state, self.problem, self.items, done)
        return gathered([*self.retired, last], self.problem.batch)

    def _part(self, index: Tensor) -> tuple[Any, Problem, Tensor]:
        state = _take(self.state, index, len(self.items))
        return state, self.problem.take(index), self.items[index]

    def _image(self, state: Any, problem: Problem) -> Tensor:
        x = self.solver.image(state, problem)
        return x * each(problem.scale * _is_seen(problem), x)

    def _outcome(
        self, state: Any, problem: Problem, items: Tensor, done: Tensor
    ) -> dict[str, Tensor]:
        solver = self.solver
        if self.implicit:
            problem = replace(problem, settled=True)  # forgets what it had without a graph
            step = functools.partial(solver.step, problem=problem, stage=self.stage(self.count | 1))
            state = at_fixed_point(step, state, solver.max_iter, solver.tol)
        x, unit = self._image(state, problem), (problem.scale * problem.gain).detach()
        with torch.no_grad():
            residual = problem.residual(x / each(problem.scale, x))
            allowance = solver.allowance(problem)
            sane = norm(state.x).isfinite() & (residual <= _DIVERGED * norm(problem.y))
            done = done & sane
            return {
                "items": items,
                "x": x,
                "iterations": torch.full_like(items, self.count),
                "converged": done if allowance is None else done & (residual <= allowance),
                "residual": residual * unit,
                "sigma": problem.sigma * unit,
                **{name: _per_item(v, x) for name, v in solver.report(state, problem).items()},
            }


def _per_item(value: Any, x: Tensor) -> Tensor:
    value = torch.as_tensor(value, device=x.device)
    return value if value.shape[:1] == x.shape[:1] else value.expand(len(x), *value.shape)


def _is_seen(problem: Problem) -> Tensor:
    """Which items have anything to reconstruct."""
    return (problem.backprojection != 0).flatten(1).any(1)


def _afresh(solver: Any, state: Any, problem: Problem, run: list[Stage]) -> Any:
    # Repeated steps must do the same work, so they may not find what the first run remembered.
    problem = replace(problem)
    for stage in run:
        state = solver.step(state, problem, stage)
    return state


def _take(state: Any, index: Tensor, items: int) -> Any:
    """What has no axis of items, such as a counter, is shared by them."""
    if isinstance(state, dict):
        return {name: _take(part, index, items) for name, part in state.items()}
    if isinstance(state, (tuple, list)):
        parts = [_take(part, index, items) for part in state]
        return type(state)(*parts) if hasattr(state, "_fields") else type(state)(parts)
    return state[index] if isinstance(state, Tensor) and state.shape[:1] == (items,) else state
