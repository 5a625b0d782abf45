"""The projection on ||A x - y|| <= radius, for an operator with a spectrum."""

import torch
from torch import Tensor

from .._tensors import divide, each, on_cpu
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
    basis = problem.spectrum
    gap = basis.fitted - c
    if radius is None:
        return gap * (basis.values > 0), multiplier
    goal = torch.addcmul(problem.beyond_reach, radius, radius).maximum(problem.rounding).sqrt()
    parts = gap, basis.values, basis.counted, goal, multiplier
    if kernel and on_cpu(*parts, *([] if metric is None else [metric])):
        return _on_kernel(
            gap, basis.values if metric is None else basis.values / metric, *parts[2:]
        )
    ease, reach = basis.ease
    if metric is not None:
        ease, reach = ease * metric, reach * metric
    return _on_tensors(gap, ease, reach, goal, multiplier)


def _on_tensors(
    gap: Tensor, ease: Tensor, reach: Tensor, goal: Tensor, multiplier: Tensor
) -> tuple[Tensor, Tensor]:
    """A multiplier m leaves the share ease / (ease + m) of each gap."""
    size = gap.abs() * reach
    for _ in range(_NEWTON_STEPS):  # on 1 / misfit, which is concave and nearly linear
        spread = ease + each(multiplier, gap)
        left = (size / spread).square().flatten(1)
        misfit, slope = left.sum(1), (left / spread.flatten(1)).sum(1)
        excess = torch.addcdiv(misfit, misfit**1.5, goal, value=-1)
        multiplier = (multiplier - divide(excess, slope)).clamp(min=0)
    pull = each(multiplier, gap)
    return gap * (pull / (ease + pull)), multiplier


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
