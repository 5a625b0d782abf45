"""Accelerated proximal gradient descent, with a penalty that adapts to the image."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, each, last_axes, mix, norm, on_cpu, root, squared
from ..engine.analysis import analyse, checked, clipped, largest_gain
from ..engine.problem import Problem, pose
from ..engine.solver import Solver
from ..engine.unrolling import Stage
from ..kernels import cores
from ..operators.analysis.cosines import LocalCosine
from ..operators.base import LinearOperator
from ..priors.phase import smooth_phase

_GAMMA = 0.08  # of the image's rms: coefficients below it are penalised as by an l1 norm
_MOST_MOMENTUM = 0.95  # with more, the last oscillations take long to die
_PHASE_WIDTH = 8  # cycles across the image, that its smooth phase may have


class State(NamedTuple):
    x: Tensor
    ahead: Tensor  # where the momentum carries x, and the next gradient is taken
    size: Tensor  # the first estimate's rms
    level: Tensor  # the threshold that the noise calls for
    heat: Tensor  # what is added to it, until the aliasing has gone
    phase: Tensor | None = None  # of a complex image, smoothed
    weights: Any = None


class FISTA(Solver):
    """A penalty in place of a noise bound: min ||A x - y||^2 / 2 + weight ||W Psi x||_1.

    A step is one of Beck and Teboulle (2009), with the shrinkage done in a tight frame and
    projected back (Liu et al. 2016). It costs one A^H A:

        v <- z + A^H (y - A z)
        x <- v - Psi^H clip(Psi v, weight W)
        z <- x + t / (t + 3) (x - x_old)

    As in `SARA`, W = gamma / (gamma + |Psi x|) is renewed in rounds, but |Psi x| is the rms over a
    coefficient's neighbours. The weight starts high and falls to about sigma^2 / gamma. A complex
    image is turned by its own smooth phase, and its two parts get weights of their own: the
    imaginary one is then nearly empty, which is how partial Fourier scans are completed. A
    sinogram is filtered first, and `Result.residual` is then that of the filtered one.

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
        rounds: int = 10,
        period: int = 10,
        domain: str | None = None,
        max_iter: int = 1000,
        tol: float = 4e-3,
    ) -> None:
        settings = {"step_size": 1.0, "level": 1.0, "gamma": 1.0, "momentum": 1.0}
        super().__init__(domain=domain, max_iter=max_iter, tol=tol, settings=settings)
        self.analysis = checked("analysis", analysis, LocalCosine())
        self.rounds = checks.integer("rounds", rounds)
        self.period = checks.integer("period", period)

    def _pose(self, y: Any, A: LinearOperator, sigma: Any, x0: Any) -> Problem:
        """Gradient steps crawl where some frequencies weigh far more than others, so level them."""
        if not isinstance(A, LinearOperator) or (B := A._balancer()) is None:
            return super()._pose(y, A, sigma, x0)
        y = checks.finite("y", A.check(y, adjoint=True))
        y = y if (sampled := A.sampled()) is None else y * sampled
        if isinstance(sigma, str):
            plain = super()._pose(y, A, sigma, x0)
            sigma = (plain.sigma * plain.scale * plain.gain).reshape(plain.batch)
        return pose(B(y), B @ A, sigma, x0, self.domain)

    def init(self, problem: Problem) -> State:
        x = problem.start
        analyse(self.analysis, x[:1])
        seen = (problem.backprojection != 0).flatten(1).sum(1).clamp(min=1)  # maps can be zero
        size = (norm(x if problem.x0 is None else problem._unaided) / seen**0.5).clamp(min=1e-6)
        return State(x, x, size, _level(problem, size, seen), heat=0.15 * size)

    def step(self, state: State, problem: Problem, stage: Stage) -> State:
        Psi, z, t = stage.analysis, state.ahead, stage.index
        if t % self.period == 0 and t < self.rounds * self.period:
            state = self._reweighted(state, stage)
        v = z + stage.step_size * (problem.backprojection - problem.gram(z))
        parts = _parts(v, state.phase)
        removed = clipped(Psi, parts, state.weights, stage.level * (state.level + state.heat))
        parts = parts - removed / largest_gain(Psi, parts)
        x = problem.constrain(_whole(parts, state.phase))
        ahead = mix(x, state.x, -stage.momentum * min(t / (t + 3), _MOST_MOMENTUM))
        return state._replace(x=x, ahead=ahead, heat=_cooled(state, x))

    def _reweighted(self, state: State, stage: Stage) -> State:
        Psi, x = stage.analysis, state.x
        widths = [_PHASE_WIDTH / n for n in x.shape[-min(Psi.ndim, 2) :]]
        phase = smooth_phase(x, widths) if x.is_complex() else None
        coefficients = Psi.run(_parts(x, phase), adjoint=False)
        row = (Psi.bands or 1) ** -0.5  # the norm of a row of a Parseval frame
        gamma = stage.gamma * _GAMMA * row * 3 ** (Psi.ndim / 2) * state.size
        weights = _weights(coefficients, gamma, row, min(Psi.ndim, Psi.odim))
        return state._replace(phase=phase, weights=weights)

    def finished(self, state: State, previous: Tensor, problem: Problem, steps: int) -> Tensor:
        hidden = norm(state.x - previous) * state.size <= 0.1 * problem.sigma * norm(state.x)
        return hidden | super().finished(state, previous, problem, steps)


def _weights(coefficients: Tensor, gamma: Tensor, top: float, ndim: int) -> Tensor:
    """top gamma / (gamma + the norm over each coefficient's neighbours along the last axes)."""
    if not coefficients.is_complex() and on_cpu(coefficients, gamma):
        from ..kernels.weights import reweigh

        bands = coefficients.detach().reshape(-1, *coefficients.shape[-ndim:]).contiguous().numpy()
        weights = reweigh(bands, gamma.detach().contiguous().numpy(), top, cores.wanted())
        return torch.from_numpy(weights).view(coefficients.shape)
    power = squared(coefficients)
    for axis in last_axes(ndim):
        power = power.roll(1, axis).add_(power.roll(-1, axis)).add_(power)
    return top * each(gamma, power) / (each(gamma, power) + root(power))


def _level(problem: Problem, size: Tensor, pixels: Tensor) -> Tensor:
    """The MAP threshold sigma^2 / gamma, less where few samples let little noise into each pixel.

    Faint noise is mostly model error, which is far from white and needs more than its power says.
    """
    share = (problem.measurements / (problem.spread * pixels)).clamp(max=1)
    ratio = (1.1 * problem.sigma / (_GAMMA * size)).clamp(min=0.6)
    return (problem.sigma * ratio * share.sqrt()).maximum(1e-3 * size)


def _cooled(state: State, x: Tensor) -> Tensor:
    """A high threshold removes aliasing quickly, so it falls slowly for as long as x moves."""
    speed = state.size * divide(norm(x - state.x), norm(x))
    return (4 * speed).clamp(0.7 * state.heat, 0.98 * state.heat)


def _parts(x: Tensor, phase: Tensor | None) -> Tensor:
    return x if phase is None else torch.view_as_real(x * phase.conj()).movedim(-1, 1)


def _whole(parts: Tensor, phase: Tensor | None) -> Tensor:
    return parts if phase is None else torch.complex(*parts.unbind(1)) * phase
