"""Solving a stream of measurements in batches, on the best device."""

import copy
import itertools
import math
import os
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import broadcast, each
from ..operators.base import LinearOperator
from ..solvers.base import Solver


def best_device(device: torch.device | str | None = None) -> torch.device:
    """The device asked for; else this process's GPU, if there is one; else the CPU."""
    if device in (None, "auto"):
        if not torch.cuda.is_available():
            return torch.device("cpu")
        return torch.device(
            "cuda", int(os.environ.get("LOCAL_RANK", 0)) % torch.cuda.device_count()
        )
    try:
        return torch.empty(0, device=device).device
    except (RuntimeError, AssertionError) as error:
        raise ValueError(
            f"device {device!r} cannot be used: {str(error).splitlines()[0]}"
        ) from None


def _moved(module: Any, device: torch.device) -> Any:
    """`module` on `device`; a copy, if that would change the caller's."""
    own = [*module.parameters(), *module.buffers()]
    return (
        module
        if all(values.device == device for values in own)
        else copy.deepcopy(module).to(device)
    )


def _out_of_memory(error: Exception) -> bool:
    return isinstance(
        error, (torch.OutOfMemoryError, MemoryError)
    ) or "can't allocate memory" in str(error)


class Batcher:
    """Solves any number of items, as many at a time as have been found to fit."""

    def __init__(self, batch_size: int, device: torch.device | str | None) -> None:
        self.size, self.device = checks.integer("batch_size", batch_size), best_device(device)
        self._placed: tuple[Any, ...] = (None, None)

    def solve(
        self, solver: Solver, y: Tensor, A: LinearOperator, sigma: Any, progress: bool = False
    ) -> Tensor:
        """`solver(y, A, sigma)` on the CPU, without a graph."""
        if self._placed[0] is not solver or self._placed[1] is not A:
            self._placed = (solver, A, _moved(solver, self.device), _moved(A, self.device))
        solver, placed = self._placed[2:]
        y = A.check(y.to(next(iter(A.tensors()), y).device), adjoint=True)
        item = y.shape[-A.odim :]
        batch = broadcast(y.shape[: -A.odim], A.batch_shape)
        y = y.expand(*batch, *item).reshape(-1, *item)
        if isinstance(sigma, Tensor):
            sigma = checks.per_item("sigma", sigma, batch).reshape(-1)
        results, start = [], 0
        while start < math.prod(batch):
            part = slice(start, start + self.size)
            try:
                with torch.no_grad():
                    level = sigma[part] if isinstance(sigma, Tensor) else sigma
                    results.append(
                        solver(
                            y[part].to(self.device),
                            placed.take(batch, part),
                            level,
                            progress=progress,
                        ).cpu()
                    )
                start += len(results[-1])
            except (RuntimeError, MemoryError) as error:
                if not _out_of_memory(error) or len(y[part]) == 1:
                    raise
                self.size = len(y[part]) // 2
        x = torch.cat(results)
        return x.reshape(*batch, *x.shape[1:])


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
        while items := [checks.signal("y", y) for y in itertools.islice(source, batcher.size)]:
            y = torch.stack(items)
            level = sigma if levels is None else levels
            if levels is not None and levels.ndim:
                level = each(levels[start : start + len(y)], y.flatten(-A.odim)[..., 0])
            yield from (x.clone() for x in batcher.solve(solver, y, A, level))
            start += len(y)

    return images()
