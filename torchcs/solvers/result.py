"""What a solver returns."""

from dataclasses import dataclass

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
    """

    x: Tensor
    iterations: Tensor
    converged: Tensor
    residual: Tensor
    sigma: Tensor
    weight: Tensor | None = None
    cosupport: Tensor | None = None
    support: Tensor | None = None


def gather(parts: list[dict[str, Tensor]], batch: Shape) -> dict[str, Tensor]:
    """Put the fields of groups of items back in the caller's order and batch shape."""
    fields = parts[0]
    if len(parts) > 1:
        order = torch.cat([part["items"] for part in parts]).argsort()
        fields = {name: torch.cat([part[name] for part in parts])[order] for name in fields}
    return {
        name: v.reshape((*batch, *v.shape[1:])) for name, v in fields.items() if name != "items"
    }
