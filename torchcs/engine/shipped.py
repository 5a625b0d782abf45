"""What only a shipped network needs: its mean over mirror images, and what it was trained for."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from ..operators.base import LinearOperator
from ..operators.joint import Joint
from ..priors.base import Prior
from .problem import Problem
from .solver import Solver
from .unrolling import Stage

VIEWS = (1, 2, 4)
_FLIPS = ((), (-2, -1), (-1,), (-2,))


class Shippable(Solver):
    """A solver with a `prior`, which can be trained once and handed out.

    Attributes:
        views: 1, 2 or 4. In `eval` mode, a network returns its mean over this many mirror images:
            a little better, for that many times the work.
    """

    _trained_for: tuple[type, ...] = ()  # the kinds of operator

    def _runner(self) -> Solver:
        if checks.choice("views", self.views, VIEWS) == 1 or self.training:
            return self
        return super()._runner() if self.depth is None else Averaged(self)

    def _pose(self, y: Any, A: LinearOperator, sigma: Any, x0: Any) -> Problem:
        problem = super()._pose(y, A, sigma, x0)
        A = A.A if isinstance(A, Joint) else A
        if self._trained_for and not self.training and not isinstance(A, self._trained_for):
            kinds = " and ".join(kind.__name__ for kind in self._trained_for)
            warnings.warn(
                f"this network was trained for {kinds}, not "
                f"{type(A).__name__}, and may do far worse than a classical solver",
                stacklevel=3,
            )
        return problem


class State(NamedTuple):
    x: Tensor
    views: list[Any]  # the network's own state, once for each mirror image


class _Mirrored:
    """A prior that sees every image with the `axes` flipped."""

    def __init__(self, prior: Prior, axes: tuple[int, ...]) -> None:
        self.prior, self.axes = prior, axes

    def __getattr__(self, name: str) -> Any:
        return getattr(self.prior, name)

    def shrink(self, z: Tensor, *arguments: Any) -> tuple[Tensor, Any]:
        clean, memory = self.prior.shrink(z.flip(self.axes), *arguments)
        return clean.flip(self.axes), memory


class Averaged(Solver):
    """A network's `views`, run side by side (the self-ensemble of Timofte et al. 2016).

    Only their results are averaged. A prior with a memory counts on meeting its own output at the
    next step, so averaging at every step can do harm.
    """

    def __init__(self, network: Solver) -> None:
        super().__init__()
        self.network, self.depth, self.flips = network, network.depth, _FLIPS[: network.views]

    def stages(self, problem: Problem) -> Callable[[int], Stage]:
        return self.network.stages(problem)

    def init(self, problem: Problem) -> State:
        if problem.operator.ndim < 2:
            raise ValueError("views above 1 need images, but the operator takes vectors")
        first = self.network.init(problem)
        return State(first.x, [first] * len(self.flips))

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        def seen(view: Any, axes: tuple[int, ...]) -> Any:
            mirrored = Stage(stage.index, {**vars(stage), "prior": _Mirrored(stage.prior, axes)})
            return self.network.step(view, problem, mirrored)

        views = list(map(seen, state.views, self.flips))
        return State(torch.stack([view.x for view in views]).mean(0), views)

    def report(self, state: State, problem: Problem) -> dict[str, Tensor]:
        return self.network.report(state.views[0], problem)
