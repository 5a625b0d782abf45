"""Solving any number of items, a batch at a time, on the best device."""

import copy
import math
import os
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import torch
from torch import Tensor

from .. import _checks as checks
from .. import _memory
from .._tensors import broadcast
from ..kernels import cores
from ..operators.base import LinearOperator
from .result import Result, concatenated, mapped
from .solver import Solver

T = TypeVar("T")
_MOST = 1024  # items in a batch, unless the caller says
_LEAST_VALUES, _MOST_VALUES = 2**14, 2**16  # for one core: fewer only queue for the interpreter
_IMAGES, _DATA = 100, 12  # complex copies of each that a solve may hold; SARA has about 80 and 4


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
    if all(values.device == device for values in own):
        return module
    # Copied straight to the device, and not first where they are.
    single = (v for v in module.buffers() if v.real.element_size() < 8 and not v.requires_grad)
    there = {id(v): v.to(device) for v in single}
    return copy.deepcopy(module, there).to(device)


def _free_memory(device: torch.device) -> int:
    if device.type != "cuda":
        return _memory.allowed()
    cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
    return torch.cuda.mem_get_info(device)[0] + cached


def _out_of_memory(error: Exception) -> bool:
    return isinstance(
        error, (torch.OutOfMemoryError, MemoryError)
    ) or "can't allocate memory" in str(error)


class Batcher:
    """Works on any number of items, as many at a time as fit.

    Attributes:
        most: the caller's limit, if any. It halves whenever memory runs out.
    """

    def __init__(self, batch_size: int | None, device: torch.device | str | None) -> None:
        self.asked = None if batch_size is None else checks.integer("batch_size", batch_size)
        self.most, self.device = self.asked or _MOST, best_device(device)
        self._placed: dict[str, tuple[Any, Any]] = {}

    def map(self, work: Callable[[slice], T], count: int, values: int, room: int) -> Iterator[T]:
        """`work` on consecutive parts of `count` items, without gradients.

        An item's usual tensor has so many `values`, and its work takes about `room` bytes. On a CPU
        the parts are small enough for the cache, and each core takes its own.
        """
        done, fitting = 0, max(_free_memory(self.device) // 2 // room, 1)
        while done < count:
            size = most = min(self.most, fitting, count - done)
            if self.device.type == "cpu":
                share = max(-(-most // cores.wanted()), _LEAST_VALUES // values)
                size = min(most, share, max(_MOST_VALUES // values, 1))
            parts = [slice(i, min(i + size, count)) for i in range(done, count, size)]
            at_once = most // size if self.device.type == "cpu" else 1
            try:
                for result, part in zip(cores.spread(torch.no_grad()(work), parts, at_once), parts):
                    yield result
                    done = part.stop
            except (RuntimeError, MemoryError) as error:
                if not _out_of_memory(error) or (most := min(at_once, cores.wanted()) * size) == 1:
                    raise
                self.most = most // 2

    def _on_device(self, role: str, module: Any) -> Any:
        """Moved once for a run of calls, so that it keeps what it has found out."""
        if self._placed.get(role, [None])[0] is not module:
            self._placed[role] = module, _moved(module, self.device)
        return self._placed[role][1]

    def solve(
        self, solver: Solver, y: Tensor, A: LinearOperator, sigma: Any,
        progress: bool = False, solved: Callable[[int], Any] = lambda count: None,
    ) -> Result:  # fmt: skip
        """`solver.solve(y, A, sigma)`, returned on the device of `y`, without a graph.

        `solved` is told of each few items that are done.
        """
        solver, home = self._on_device("solver", solver), y.device
        y = A.check(y.to(next(iter(A.tensors()), y).device), adjoint=True)
        item = y.shape[-A.odim :]
        batch = broadcast(y.shape[: -A.odim], A.batch_shape)
        y = y.expand(*batch, *item).reshape(-1, *item)
        A = A.take(batch, slice(None)) if A.batch_shape else self._on_device("A", A)
        if not isinstance(sigma, (str, int, float)):
            sigma = checks.per_item("sigma", checks.nonnegative("sigma", sigma), batch).reshape(-1)

        def work(part: slice) -> Result:
            own = _moved(A.take((len(y),), part), self.device)
            level = sigma[part] if isinstance(sigma, Tensor) else sigma
            result = solver.solve(y[part].to(self.device), own, level, progress=progress)
            return mapped(result, lambda values: values.to(home))

        def results() -> Iterator[Result]:
            pixels = math.prod(A.ishape or item)
            room = 2 * y.real.element_size() * (_IMAGES * pixels + _DATA * item.numel())
            for result in self.map(work, len(y), pixels, room):
                yield result
                solved(len(result.x))

        return concatenated(results(), batch)
