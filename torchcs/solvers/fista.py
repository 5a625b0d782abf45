"""Accelerated proximal gradient descent, with a penalty that adapts to the image."""

from typing import NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, each, last_axes, magnitude, mix, norm, root, squared
from ..engine.analysis import analyse, checked, largest_gain, synthesise
from ..engine.problem import Problem
from ..engine.solver import Solver
from ..engine.unrolling import Stage
from ..operators.analysis.cosines import LocalCosine
from ..operators.base import LinearOperator
from ..priors.shrinkage import clip

_GAMMA = 0.08  # of the image's rms: coefficients below it are penalised as by an l1 norm
_PHASE_WIDTH = 8  # cycles across the image, that its smooth phase may have


class State(NamedTuple):
    x: Tensor
    ahead: Tensor  # where the momentum carries x, and the next gradient is taken
    size: Tensor  # the first estimate's rms
    level: Tensor  # the threshold that the noise calls for
    phase: Tensor | None = None  # of a complex image, smoothed
    weights: Tensor | None = None


class FISTA(Solver):
    """A penalty in place of a noise bound: min ||A x - y||^2 / 2 + weight ||W Psi x||_1.

    A step is one of Beck and Teboulle (2009), with the shrinkage done in a tight frame and
    projected back (Liu et al. 2016). It costs one A^H A:

        v <- z + A^H (y - A z)
        x <- v - Psi^H clip(Psi v, weight W)
        z <- x + t / (t + 3) (x - x_old)

    As in `SARA`, W = gamma / (gamma + |Psi x|) is renewed in rounds, but |Psi x| is the rms over a
    coefficient's neighbours. The weight is about sigma^2 / gamma. A complex image is turned by its
    own smooth phase, and its two parts get weights of their own: the imaginary one is then nearly
    empty, which is how partial Fourier scans are completed. Data that no image fits do no harm.

    Args:
        analysis: Psi, best a tight frame; `LocalCosine()` by default.
        rounds: how often W is renewed. After that the problem is convex.
        period: the steps in a round.
        domain, max_iter, tol: as for `Solver`. A change far below the noise also ends the solve.

    Shapes: `(..., *A.oshape)` to `(..., *A.ishape)`.

    Examples:
        >>> x = cs.phantoms.photograph("camera", 64)
        >>> A = cs.Fourier(cs.masks.variable_density(x.shape, 0.3, seed=0))
        >>> y, sigma = cs.simulate(A, x, isnr=30, seed=0)
        >>> bool(cs.snr(cs.FISTA()(y, A, sigma), x) > 22)
        True
    """

    def __init__(
        self,
        analysis: LinearOperator | None = None,
        *,
        rounds: int = 20,
        period: int = 5,
        domain: str | None = None,
        max_iter: int = 1000,
        tol: float = 2e-3,
    ) -> None:
        settings = {"step_size": 1.0, "level": 1.0, "gamma": 1.0, "momentum": 1.0}
        super().__init__(domain=domain, max_iter=max_iter, tol=tol, settings=settings)
        self.analysis = checked("analysis", analysis, LocalCosine())
        self.rounds = checks.integer("rounds", rounds)
        self.period = checks.integer("period", period)

    def init(self, problem: Problem) -> State:
        x = problem.start
        analyse(self.analysis, x[:1])
        seen = (problem.backprojection != 0).flatten(1).sum(1).clamp(min=1)  # maps can be zero
        size = (norm(x) / seen**0.5).clamp(min=1e-6)
        # The less is sampled, the less noise comes back into each pixel.
        share = (problem.measurements / (problem.spread * seen)).clamp(max=1)
        return State(x, x, size, 1.1 * problem.sigma**2 * share.sqrt() / (_GAMMA * size))

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        Psi, z, t = stage.analysis, state.ahead, stage.index
        if t % self.period == 0 and t < self.rounds * self.period:
            state = self.adapt(state, stage)
        v = z + stage.step_size * (problem.backprojection - problem.gram(z))
        parts = _parts(v, state.phase)
        removed = clip(Psi.run(parts, adjoint=False), _thresholds(state, stage))
        parts = parts - synthesise(Psi, removed, parts) / largest_gain(Psi, parts)
        x = problem.constrain(_whole(parts, state.phase))
        return state._replace(x=x, ahead=mix(x, state.x, -stage.momentum * t / (t + 3)))

    def adapt(self, state: State, stage: Stage) -> State:
        Psi, x = stage.analysis, state.x
        phase = _smooth_phase(x, min(Psi.ndim, 2)) if x.is_complex() else None
        power = squared(Psi.run(_parts(x, phase), adjoint=False))
        for axis in last_axes(Psi.ndim):
            power = power + power.roll(1, axis) + power.roll(-1, axis)
        row = (Psi.bands or 1) ** -0.5  # the norm of a row of a Parseval frame
        gamma = each(stage.gamma * _GAMMA * row * state.size, power)
        weights = row * gamma / (gamma + root(power / 3**Psi.ndim))
        return state._replace(phase=phase, weights=weights)

    def finished(self, state: State, previous: Tensor, problem: Problem, steps: int) -> Tensor:
        hidden = norm(state.x - previous) * state.size <= 0.1 * problem.sigma * norm(state.x)
        return hidden | super().finished(state, previous, problem, steps)


def _thresholds(state: State, stage: Stage) -> Tensor:
    """They start high, to remove the aliasing, and fall as fast as the objective's error does."""
    assert state.weights is not None
    level = state.level + 0.2 * state.size / (1 + stage.index / 3) ** 2
    return state.weights * each(stage.level * level, state.weights)


def _parts(x: Tensor, phase: Tensor | None) -> Tensor:
    return x if phase is None else torch.view_as_real(x * phase.conj()).movedim(-1, 1)


def _whole(parts: Tensor, phase: Tensor | None) -> Tensor:
    return parts if phase is None else torch.complex(*parts.unbind(1)) * phase


def _smooth_phase(x: Tensor, ndim: int) -> Tensor:
    frequencies = torch.fft.fftn(x, dim=last_axes(ndim))
    for axis in last_axes(ndim):
        cycles = torch.fft.fftfreq(x.shape[axis], 1 / x.shape[axis], device=x.device)
        window = torch.exp(-((cycles.to(x.real.dtype) / _PHASE_WIDTH) ** 2))
        frequencies = frequencies * window.view(-1, *[1] * (-1 - axis))
    low = torch.fft.ifftn(frequencies, dim=last_axes(ndim))
    size = magnitude(low)
    return torch.where(size > 1e-12, divide(low, size), 1)
