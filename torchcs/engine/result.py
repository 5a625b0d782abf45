"""What a solver returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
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
        support: from `NormedPursuit`, where the coefficients were allowed to be nonzero.
        notes: from `reconstruct`, what was guessed.
        header: from `reconstruct`, the input file's geometry, which `save(path, result)` keeps.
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


def gather(parts: list[dict[str, Tensor]], batch: Shape) -> dict[str, Any]:
    """Put the fields of groups of items back in the caller's order and batch shape."""
    fields = parts[0]
    if len(parts) > 1:
        order = torch.cat([part["items"] for part in parts]).argsort()
        fields = {name: torch.cat([part[name] for part in parts])[order] for name in fields}
    return {
        name: v.reshape((*batch, *v.shape[1:])) for name, v in fields.items() if name != "items"
    }


def mapped(result: Result, change: Callable[[Tensor], Tensor]) -> Result:
    """The result with `change` applied to each of its tensors."""
    fields: Any = {name: change(v) for name, v in vars(result).items() if isinstance(v, Tensor)}
    return replace(result, **fields)


def joined(results: Sequence[Result], batch: Shape) -> Result:
    """The results of consecutive flat batches, as one of shape `batch`."""
    names = [name for name, v in vars(results[0]).items() if isinstance(v, Tensor)]
    return Result(
        **gather([{n: torch.cat([getattr(r, n) for r in results]) for n in names}], batch)
    )
