"""What a solver returns."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..operators.base import Shape


class ConvergenceWarning(UserWarning):
    """A solver returned an image that does not meet its stopping rule."""


@dataclass(frozen=True)
class Result:
    """A reconstruction and, for each batch item, how it went.

    Attributes:
        x: the images, `(..., *ishape)`.
        iterations: the steps taken, `(...)`.
        converged: whether the stopping rule was met and the solver's constraint holds, `(...)`.
        residual: ||A x - y|| over the measured entries, `(...)`.
        sigma: the noise level that was used, `(...)`.
        weight: from `ADMM`, the weight that was used, `(...)`.
        cosupport: from `GAP`, where the analysis coefficients were taken to be zero.
        support: from `NormedPursuit` and `IHT`, where the coefficients may be nonzero.
        notes: from `reconstruct`, what was guessed.
        header: from `reconstruct`, the input file's geometry, which `save(path, result)` keeps.
        extra: what a solver of your own reports. Each entry is also an attribute.
    """

    x: Tensor
    iterations: Tensor
    converged: Tensor
    residual: Tensor
    sigma: Tensor
    weight: Tensor | None = None
    cosupport: Tensor | None = None
    support: Tensor | None = None
    notes: tuple[str, ...] = ()
    header: Any = field(default=None, repr=False)
    extra: dict[str, Tensor] = field(default_factory=dict)

    def __getattr__(self, name: str) -> Tensor:
        if name not in vars(self).get("extra", ()):
            raise AttributeError(f"a Result has no attribute {name!r}")
        return self.extra[name]


def gather(parts: list[dict[str, Tensor]], batch: Shape) -> dict[str, Any]:
    """Put the fields of groups of items back in the caller's order and batch shape."""
    fields = parts[0]
    if len(parts) > 1:
        order = torch.cat([part["items"] for part in parts]).argsort()
        fields = {name: torch.cat([part[name] for part in parts])[order] for name in fields}
    return {
        name: v.reshape((*batch, *v.shape[1:])) for name, v in fields.items() if name != "items"
    }


def _tensors(result: Result) -> dict[str, Tensor]:
    return {name: v for name, v in vars(result).items() if isinstance(v, Tensor)} | result.extra


def mapped(result: Result, change: Callable[[Tensor], Tensor]) -> Result:
    """The result with `change` applied to each of its tensors."""
    return _result({name: change(values) for name, values in _tensors(result).items()})


def concatenated(results: Iterable[Result], batch: Shape) -> Result:
    """The results of consecutive flat batches, as one of shape `batch`.

    Each is copied as it comes. If they were kept, they would pin the freed memory around them.
    """
    whole: dict[str, Tensor] = {}
    done = 0
    for result in results:
        for name, values in _tensors(result).items():
            if name not in whole:
                whole[name] = values.new_empty(math.prod(batch), *values.shape[1:])
            whole[name][done : done + len(values)] = values
        done += len(result.x)
    return gathered([whole], batch)


def gathered(parts: list[dict[str, Tensor]], batch: Shape) -> Result:
    return _result(gather(parts, batch))


def _result(values: dict[str, Any]) -> Result:
    own = {name: v for name, v in values.items() if name in Result.__dataclass_fields__}
    return Result(**own, extra={name: v for name, v in values.items() if name not in own})
