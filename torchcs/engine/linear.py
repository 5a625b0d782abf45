"""Iterative solutions of positive definite systems, one system per batch item."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._tensors import divide, dot, each, readable

Map = Callable[[Tensor], Tensor]
_CHECK_EVERY = 10  # on an accelerator, where asking whether all items are done stalls the queue


def conjugate_gradient(
    system: Map,
    residual: Tensor,
    steps: int,
    *,
    reduction: float = 0.0,
    floor: Tensor | float = 0.0,
    precondition: Map | None = None,
) -> Tensor:
    """Solve `system(d) = residual` from zero; to warm-start at x, pass b - system(x) and add x.

    An item stops once its residual has shrunk by the factor `reduction`, or its (preconditioned)
    norm is below `floor`, so it does not depend on the others.
    """
    search = direction = residual if precondition is None else precondition(residual)
    energy = dot(residual, search)
    reduction = max(reduction, 10 * torch.finfo(energy.dtype).eps)
    enough = (energy.detach() * reduction**2).clamp(min=floor**2)
    solution = torch.zeros_like(residual)
    for step in range(steps):
        active = energy > enough
        due = active.device.type == "cpu" or step % _CHECK_EVERY == _CHECK_EVERY - 1
        if due and readable(active) and not active.any():
            break
        image = system(direction)
        length = each(divide(energy * active, dot(direction, image)), direction)
        solution = torch.addcmul(solution, length, direction)
        if step == steps - 1:
            break
        residual = torch.addcmul(residual, length, image, value=-1)
        search = residual if precondition is None else precondition(residual)
        previous, energy = energy, dot(residual, search)
        direction = torch.addcmul(
            search, each(divide(energy * active, previous), search), direction
        )
    return solution
