"""The noise level, from the measurements alone."""

from dataclasses import replace

import torch
from torch import Tensor

from .._tensors import divide, dot, each, generator, has_values, norm
from ..operators.analysis.differences import Gradient
from ..operators.analysis.identity import Identity
from ..operators.base import LinearOperator
from .admm import ADMM
from .problem import Problem

_ENOUGH = 400  # redundant real numbers, which give sigma to 3.5%
_LEVELS, _RATIO, _STEPS = 16, 0.6, 15


def estimate_sigma(problem: Problem, analysis: LinearOperator | None = None) -> Tensor:
    """sigma for each item, in the problem's units; model error counts as noise.

    Where the measurements repeat each other, as mirrored frequencies of a real image do, their
    disagreement gives it. Otherwise a total-variation fit (for vectors, an l1 fit in `analysis`) is
    tightened until generalised cross-validation is at its best, and sigma^2 is that fit's squared
    residual over the degrees of freedom that it leaves (Reid et al. 2016).
    """
    with torch.no_grad():
        problem = replace(problem, x0=None, noiseless=False)
        parts = 2 if problem.y.is_complex() else 1
        spare = parts * problem.measurements - problem.rank * (
            2 if problem.domain == "complex" else 1
        )
        redundant = (spare >= _ENOUGH) & (problem.spectrum is not None)
        direct = problem.unexplained * (parts / spare.clamp(min=1)).sqrt()
        if has_values(redundant) and redundant.all():
            return direct
        x = problem.backprojection
        analysis = Gradient(x.ndim - 1) if x.ndim > 2 else analysis or Identity(1)
        return torch.where(redundant, direct, _cross_validated(problem, ADMM(analysis=analysis)))


def _cross_validated(problem: Problem, fit: ADMM) -> Tensor:
    y, count = problem.y, problem.measurements
    probe = (
        torch.randn(y.shape[1:], dtype=y.dtype, generator=generator(0, "probe")).sgn().to(y.device)
    )
    probe = (
        probe if (sampled := problem.operator.sampled()) is None else probe * sampled
    ).expand_as(y)
    level, stage = norm(y) / count.sqrt() * _RATIO, fit.stages(problem)
    states = [fit.init(problem)] * 2
    best, estimate, searching = (
        torch.full_like(level, torch.inf),
        level,
        torch.ones_like(level, dtype=torch.bool),
    )
    for _ in range(_LEVELS):
        # How far the fit follows a nudge of the data is its degrees of freedom (Ramani et al. 2008).
        misfits, nudge = [], each(0.3 * level, y) * probe
        for twin, data in enumerate((y, y + nudge)):
            assumed = replace(problem, y=data, backprojection=problem.adjoint(data), sigma=level)
            for index in range(_STEPS):
                states[twin] = fit.step(states[twin], assumed, stage(index))
            misfits.append(data - problem.forward(states[twin].x))
        free = divide(dot(misfits[1] - misfits[0], nudge), dot(nudge, nudge)).clamp(1e-3, 1)
        power = dot(misfits[0], misfits[0]) / count
        score = power / free**2
        estimate = torch.where(searching & (score < best), (power / free).sqrt(), estimate)
        best = best.minimum(score)
        searching = searching & (score <= 1.05 * best) & (free > 0.05)
        level = level * _RATIO
        if has_values(searching) and not searching.any():
            break
    return estimate
