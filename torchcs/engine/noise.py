"""The noise level, from the measurements alone."""

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._tensors import (
    divide,
    dot,
    each,
    generator,
    magnitude,
    mix,
    norm,
    readable,
    scaled,
    squared,
)
from ..kernels import cores
from ..operators.analysis.differences import Gradient
from ..operators.analysis.identity import Identity
from ..operators.base import LinearOperator
from ..priors.potentials import Laplace
from ..priors.shrinkage import soft_threshold
from .analysis import analyse, group_axis, split_positivity, synthesise
from .problem import Problem, pose
from .quadratic import Quadratic

_ENOUGH = 400  # redundant real numbers, which give sigma to 3.5%
_LEAST_FREE = 0.25  # of the noise's power, that least squares must leave to be a witness of it
_FIT_STEPS, _SETTLED = 60, 0.9  # a level has settled when five more steps leave this much of it
_LEVELS, _RATIO, _STEPS, _RELAXATION = 16, 0.6, 15, 1.7


def with_estimated_noise(problem: Problem, analysis: LinearOperator | None = None) -> Problem:
    """The problem with sigma, and the noise bound, taken from the data; model error is noise too.

    Where the measurements repeat each other, as coils or the mirrored frequencies of a real image
    do, what least squares leaves of them gives sigma. Some image always meets that bound, so no
    solver is driven to fit the error. Otherwise a total-variation fit (for vectors, an l1 fit in
    `analysis`) is tightened until generalised cross-validation is at its best. Then sigma^2 is that
    fit's squared residual over the degrees of freedom that it leaves (Reid et al. 2016). A good fit
    takes up some of the noise, so the bound follows its residual.
    """
    with torch.no_grad():
        if excerpt := problem.operator._excerpt(problem.y):
            part = with_estimated_noise(pose(*excerpt, 0, None, problem.domain), analysis)
            sigma, slack = part.sigma * part.scale * part.gain, part.slack
        else:
            sigma, slack = _estimate(replace(problem, x0=None, noiseless=False), analysis)
    return replace(problem, sigma=sigma, slack=slack, noiseless=False)


def _estimate(problem: Problem, analysis: LinearOperator | None) -> tuple[Tensor, Tensor]:
    direct, share, redundant = (_left_by_steps if problem.spectrum is None else _left)(problem)
    if readable(redundant) and redundant.all():
        return direct, share
    x = problem.backprojection
    analysis = Gradient(x.ndim - 1) if x.ndim > 2 else analysis or Identity(1)
    misfit, free = _cross_validated(problem, analysis)
    # The root of `free` would ask for that residual itself, but it also holds the fit's own bias.
    # Far below the noise's norm, the bound would do more harm than good.
    sigma, slack = misfit / free.sqrt(), (free**0.75).clamp(min=0.8)
    return torch.where(redundant, direct, sigma), torch.where(redundant, share, slack)


def _left(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """sigma from the exact least-squares residual, the slack, and whether that can be trusted."""
    parts, unknowns = 2 if problem.y.is_complex() else 1, 2 if problem.domain == "complex" else 1
    spare = parts * problem.measurements - problem.rank * unknowns
    sigma = problem.unexplained * (parts / spare.clamp(min=1)).sqrt()
    return sigma, torch.ones_like(sigma), spare >= _ENOUGH


def _left_by_steps(problem: Problem) -> tuple[Tensor, Tensor, Tensor]:
    """The same by conjugate gradients: what they leave of y, over what they leave of unit noise.

    That ratio falls while there is signal left to fit, and settles at sigma.
    """
    probe = _probe(problem)
    fits = zip(_fits(problem, problem.backprojection), _fits(problem, problem.adjoint(probe)))
    sigma = free = tails = torch.full_like(problem.sigma, torch.inf)
    going, count = torch.ones_like(sigma, dtype=torch.bool), problem.measurements
    whole = dot(probe, probe)
    for (x, _), (_, explained) in itertools.islice(fits, 4, _FIT_STEPS, 5):
        misfit, noise = problem.y - problem.forward(x), (whole - explained).clamp(min=0)
        now = divide(norm(misfit), noise.sqrt()), noise / count, _tails(misfit, count)
        before = sigma
        sigma, free, tails = (torch.where(going, *pair) for pair in zip(now, (sigma, free, tails)))
        going = going & (sigma < _SETTLED * before) & (free >= _LEAST_FREE)
        if readable(going) and not going.any():
            break
    # A good fit leaves all of strong noise, and of faint noise little more than least squares does.
    # Where that is nearly all, a bound so close to it would leave the prior nothing to choose.
    strong = (sigma**2 / (sigma**2 + 0.12**2)).maximum((4 * free - 2.2).clamp(max=1))
    left = torch.lerp(free, torch.ones_like(free), strong)
    return sigma * tails, left.sqrt() / tails, (free >= _LEAST_FREE) & (free * count >= _ENOUGH)


def _tails(misfit: Tensor, count: Tensor) -> Tensor:
    """How much more harm than white noise a residual does: a model's error sits in few samples."""
    power = squared(misfit)
    kurtosis = divide(dot(power, power) * count, dot(misfit, misfit) ** 2)
    return (kurtosis / (1.75 * (2 if misfit.is_complex() else 3))).sqrt().clamp(1, 2.5)


def _fits(problem: Problem, gradient: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
    """From A^H y, x after each conjugate-gradient step; and how much of ||y||^2 it explains."""
    direction, energy = gradient, dot(gradient, gradient)
    x, explained = torch.zeros_like(gradient), torch.zeros_like(energy)
    while True:
        image = problem.gram(direction)
        length = divide(energy, dot(direction, image))
        x, explained = x + scaled(direction, length), explained + length * energy
        yield x, explained
        gradient, previous = gradient - scaled(image, length), energy
        energy = dot(gradient, gradient)
        direction = gradient + scaled(direction, divide(energy, previous))


def _probe(problem: Problem) -> Tensor:
    """Noise of unit magnitude wherever something is measured, the same for every item."""
    y, sampled = problem.y, problem.operator.sampled()
    probe = torch.randn(y.shape[1:], dtype=y.dtype, generator=generator(0, "probe")).sgn().to(y)
    return (probe if sampled is None else probe * sampled).expand_as(y)


def _cross_validated(problem: Problem, L: LinearOperator) -> tuple[Tensor, Tensor]:
    """The best fit's rms residual, and the share of the degrees of freedom that it leaves."""
    y, count, probe = problem.y, problem.measurements, _probe(problem)
    level, x = norm(y) / count.sqrt() * _RATIO, problem.start
    # How far the fit follows nudged data is its degrees of freedom (Ramani et al. 2008).
    twins, x = problem.take(torch.arange(len(y), device=y.device).repeat(2)), torch.cat([x, x])
    u, positive = analyse(L, x), x if problem.domain == "nonnegative" else None
    state = x, u, torch.zeros_like(u), positive, torch.zeros_like(x)
    best, searching = torch.full_like(level, torch.inf), torch.ones_like(level, dtype=torch.bool)
    found = torch.stack([level, torch.ones_like(level)])
    for _ in range(_LEVELS):
        nudge = each(0.3 * level, y) * probe
        data = torch.cat([y, y + nudge])
        assumed = replace(twins, y=data, backprojection=twins.adjoint(data), sigma=level.repeat(2))
        for _ in range(_STEPS):
            state = _l1_step(assumed, L, *state)
            cores.fit()
        misfits = (data - twins.forward(state[0])).chunk(2)
        free = divide(dot(misfits[1] - misfits[0], nudge), dot(nudge, nudge)).clamp(1e-3, 1)
        power = dot(misfits[0], misfits[0]) / count
        # The last factor keeps a flat score from choosing a fit of the noise (Lukas 2006).
        score = power / free**2 * (1.2 - 0.2 * free)
        found = torch.where(searching & (score < best), torch.stack([power.sqrt(), free]), found)
        best = best.minimum(score)
        searching = searching & (score <= 1.05 * best) & (free > 0.05)
        level = level * _RATIO
        if readable(searching) and not searching.any():
            break
    return found[0], found[1]


def _l1_step(
    problem: Problem, L: LinearOperator, x: Tensor, u: Tensor, dual: Tensor,
    positive: Tensor | None, missed: Tensor,
) -> tuple[Any, ...]:  # fmt: skip
    """A split step towards the fit with an l1 penalty that suits the problem's sigma."""
    coefficients, axis = L.run(x, adjoint=False), group_axis(L, isinstance(L, Gradient))
    level = Laplace().level(magnitude(coefficients, axis), problem.sigma, 0)
    mu = (problem.noise_power / level**2).clamp(min=10 * torch.finfo(level.dtype).eps)
    z = mix(u, coefficients, _RELAXATION) + dual
    u = soft_threshold(z, each(level, z), axis)
    positive, share, pull = split_positivity(positive, x, L, _RELAXATION)
    fit = Quadratic(problem, L, mu, synthesise(L, 2 * u - z, x) + pull, share=share)
    x, missed = fit.solve(x, missed, 4)
    return x, u, z - u, positive, missed
