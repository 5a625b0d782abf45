"""Solving a stream of measurements in batches, on the best device."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import each
from ..engine.batching import Batcher
from ..engine.solver import Solver
from ..operators.base import LinearOperator


def stream(
    solver: Solver, measurements: Iterable[Any], A: LinearOperator, sigma: Any = 0, *,
    batch_size: int = 16, device: torch.device | str | None = None,
) -> Iterator[Tensor]:  # fmt: skip
    """Reconstruct a long stream in bounded memory, halving the batch whenever memory runs out.

    Args:
        solver: a solver or a network.
        measurements: arrays of one shape, `(..., *A.oshape)`: a generator, a memory-mapped array,
            an HDF5 dataset. They are read a batch at a time.
        A: the operator that they share.
        sigma: one number for all, a sequence with one for each, or "auto".
        batch_size: how many to solve at once, at most.
        device: where to solve; CUDA if there is one.

    Yields:
        Each image in turn, on the CPU.

    Examples:
        >>> A = cs.SpreadSpectrum((16, 16), 0.5, seed=0)
        >>> frames = (A(torch.full((16, 16), level)) for level in (1.0, 2.0, 3.0))
        >>> [round(float(x.mean())) for x in cs.stream(cs.ADMM(domain="real"), frames, A)]
        [1, 2, 3]
    """
    checks.instance("solver", solver, Solver, "cs.SARA()")
    checks.instance("A", A, LinearOperator, "cs.Fourier(mask)")
    batcher, source = Batcher(batch_size, device), iter(measurements)
    levels = None if isinstance(sigma, (str, int, float)) else checks.nonnegative("sigma", sigma)

    def images() -> Iterator[Tensor]:
        start = 0
        while items := [checks.signal("y", y) for y in itertools.islice(source, batcher.most)]:
            y = torch.stack(items)
            level = sigma if levels is None else levels
            if levels is not None and levels.ndim:
                level = each(levels[start : start + len(y)], y.flatten(-A.odim)[..., 0])
            yield from (x.clone() for x in batcher.solve(solver, y, A, level).x)
            start += len(y)

    return images()
