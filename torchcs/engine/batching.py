"""Solving any number of items, a batch at a time, on the best device."""

import copy
import os
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import broadcast
from ..operators.base import LinearOperator
from .result import Result, joined, mapped
from .solver import Solver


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
    there = all(values.device == device for values in own)
    return module if there else copy.deepcopy(module).to(device)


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
    ) -> Result:
        """`solver.solve(y, A, sigma)` on the device of `y`, without a graph."""
        if self._placed[0] is not solver or self._placed[1] is not A:
            self._placed = (solver, A, _moved(solver, self.device), _moved(A, self.device))
        solver, placed = self._placed[2:]
        home, y = y.device, A.check(y.to(next(iter(A.tensors()), y).device), adjoint=True)
        item = y.shape[-A.odim :]
        batch = broadcast(y.shape[: -A.odim], A.batch_shape)
        y = y.expand(*batch, *item).reshape(-1, *item)
        if isinstance(sigma, Tensor):
            sigma = checks.per_item("sigma", sigma, batch).reshape(-1)
        results, start = [], 0
        while start < len(y):
            part = slice(start, start + self.size)
            level = sigma[part] if isinstance(sigma, Tensor) else sigma
            try:
                with torch.no_grad():
                    items = y[part].to(self.device), placed.take(batch, part), level
                    result = solver.solve(*items, progress=progress)
                results.append(mapped(result, lambda values: values.to(home)))
                start += len(result.x)
            except (RuntimeError, MemoryError) as error:
                if not _out_of_memory(error) or len(y[part]) == 1:
                    raise
                self.size = len(y[part]) // 2
        return joined(results, batch)
