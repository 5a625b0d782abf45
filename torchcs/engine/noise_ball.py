"""The projection on ||A x - y|| <= radius, for an operator with a spectrum."""

import torch
from torch import Tensor

from .._tensors import divide, dot, each, on_cpu, squared
from .problem import Problem

_NEWTON_STEPS = 2


def onto_ball(
    problem: Problem,
    c: Tensor,
    radius: Tensor | None,
    multiplier: Tensor,
    metric: Tensor | None = None,
    kernel: bool = True,
) -> tuple[Tensor, Tensor]:
    """The move from coordinates `c` to the nearest point with ||A x - y|| <= radius.

    Distance is weighted by the diagonal `metric`; with no `radius`, A x fits y exactly. The
    Lagrange multiplier is found by Newton's method from `multiplier`, and returned too: passed
    in again at the next step, it is exact after the first few.
    """
    values, gap = problem.spectrum.values, problem.spectrum.fitted - c
    if radius is None:
        return gap * (values > 0), multiplier
    goal = torch.maximum(radius**2 - problem.unexplained**2, problem.rounding).sqrt()
    stiffness = values if metric is None else values / metric
    parts = gap, stiffness, problem.spectrum.counted, goal, multiplier
    return (_on_kernel if kernel and on_cpu(*parts) else _on_tensors)(*parts)


def _on_tensors(
    gap: Tensor, stiffness: Tensor, weights: Tensor, goal: Tensor, multiplier: Tensor
) -> tuple[Tensor, Tensor]:
    energy = squared(gap) * weights
    for _ in range(_NEWTON_STEPS):  # on 1 / misfit, which is concave and nearly linear
        kept = (1 + each(multiplier, gap) * stiffness).reciprocal()
        left = energy * kept * kept
        misfit, slope = left.flatten(1).sum(1), dot(left, stiffness * kept)
        change = divide(misfit, slope) * (misfit.clamp(min=1e-30).sqrt() / goal - 1)
        multiplier = (multiplier + change).clamp(min=0)
    pull = each(multiplier, gap) * stiffness
    return gap * (pull / (1 + pull)), multiplier


def _on_kernel(
    gap: Tensor, stiffness: Tensor, weights: Tensor, goal: Tensor, multiplier: Tensor
) -> tuple[Tensor, Tensor]:
    from ..kernels.noise_ball import project
    from ..kernels.threads import launch

    move, multiplier = gap.contiguous(), multiplier.detach().clone()
    gaps, stiffnesses, counted = (
        part.detach().expand(gap.shape).contiguous().numpy().reshape(len(gap), -1)
        for part in (move, stiffness, weights)
    )
    launch(
        project, len(gap), gaps, stiffnesses, counted, goal.detach().numpy(),
        multiplier.numpy(), _NEWTON_STEPS, counted.copy(),
    )  # fmt: skip
    return move, multiplier
