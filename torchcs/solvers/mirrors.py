"""Averaging a network over mirror images, which cancels some of its prior's error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..priors.base import Prior
from .base import Solver
from .problem import Problem
from .unrolling import Stage

_FLIPS = ((), (-2, -1), (-1,), (-2,))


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
        if network.depth is None or not isinstance(getattr(network, "prior", None), Prior):
            raise ValueError("views above 1 need a network with a prior: ADMM(prior).unroll(n)")
        self.network, self.depth, self.flips = network, network.depth, _FLIPS[: network.views]

    def stages(self, problem: Problem) -> Callable[[int], Stage]:
        return self.network.stages(problem)

    def init(self, problem: Problem) -> State:
        if problem.operator.ndim < 2:
            raise ValueError("views above 1 need images, but the operator takes vectors")
        first = self.network.init(problem)
        return State(first.x, [first] * len(self.flips))

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        views = [
            self.network.step(
                view,
                problem,
                Stage(stage.index, {**vars(stage), "prior": _Mirrored(stage.prior, axes)}),
            )
            for view, axes in zip(state.views, self.flips)
        ]
        return State(torch.stack([view.x for view in views]).mean(0), views)

    def report(self, state: State, problem: Problem) -> dict[str, Tensor]:
        return self.network.report(state.views[0], problem)
