"""Training several times on what is slow to prepare (the data echoing of Choi et al. 2019)."""

import collections
from collections.abc import Iterator

import torch
from torch import Tensor

from .._tensors import each
from ..engine.solver import Solver
from .examples import Batch, Measured

_KEPT = 200  # batches: enough that one does not come back before the weights have moved on


class Replay:
    """Recent batches with the first estimate of each, and when it is time for a new one."""

    def __init__(self, reuse: int) -> None:
        self.reuse, self.draws = reuse, 0
        self.kept: collections.deque[list[Batch]] = collections.deque(maxlen=_KEPT)

    def draw(self, fresh: Iterator[Batch]) -> list[Batch]:
        """`fresh` is only run once in `reuse` draws; the others return a recent batch."""
        self.draws += 1
        if (self.draws - 1) % self.reuse:
            return self.kept[int(torch.randint(len(self.kept), ()))]
        self.kept.append(list(fresh))
        return self.kept[-1]


def first_estimate(network: Solver, measured: Measured) -> Tensor:
    """What the network's `start` makes of the measurements, in the caller's units."""
    problem = network._pose(*measured, None)
    x = network.start._estimate(problem, network.warmup)  # type: ignore[union-attr, operator]
    return (x * each(problem.scale, x)).reshape(*problem.batch, *x.shape[1:])
