"""What the analysis-based solvers need to know about their analysis operator."""

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import Along, each, mix, on_cpu, restrict
from ..operators.base import LinearOperator
from ..operators.joint import channels_of, image_axes
from ..operators.probes import largest_eigenvalue
from ..priors.shrinkage import clip
from .problem import Problem

_POSITIVITY = 0.1  # the weight of x >= 0, relative to ||Psi||^2


def checked(name: str, analysis: LinearOperator | None, default: LinearOperator) -> LinearOperator:
    """The operator that the caller passed, or the default."""
    if analysis is None:
        return default
    checks.instance(name, analysis, LinearOperator, "cs.Wavelet() or cs.Gradient()")
    if analysis.batch_shape:
        raise ValueError(
            f"{name} must be the same for every item, got batch {analysis.batch_shape}"
        )
    return analysis


def analyse(analysis: LinearOperator, x: Tensor) -> Tensor:
    """The coefficients of a batch of images, with the checks that a first call needs."""
    if analysis.ndim >= x.ndim:
        raise ValueError(
            f"the analysis operator takes {analysis.ndim} axes, but one signal has shape "
            f"{tuple(x.shape[1:])}; pass one made with ndim={x.ndim - 1}"
        )
    return analysis(x)


def synthesise(analysis: LinearOperator, coefficients: Tensor, x: Tensor) -> Tensor:
    """The adjoint, for images of the field of `x`."""
    return restrict(analysis.run(coefficients, adjoint=True), x)


def dual_ascent(
    analysis: LinearOperator,
    x: Tensor,
    dual: Tensor,
    bound: Tensor,
    relaxation: Tensor | float,
    axis: Along,
) -> tuple[Tensor, Tensor]:
    """With u = clip(dual + Psi x, bound): the dual relaxed towards u, and Psi^H (2 u - dual)."""
    fixed = not isinstance(relaxation, Tensor) or on_cpu(relaxation)
    if axis is None and fixed and (fused := analysis._ascend(x, dual, bound, float(relaxation))):
        return fused
    u = clip(dual + analysis.run(x, adjoint=False), bound, axis)
    return mix(dual, u, relaxation), synthesise(analysis, mix(dual, u, 2.0), x)


def clipped(analysis: LinearOperator, x: Tensor, weights: Tensor, levels: Tensor) -> Tensor:
    """Psi^H clip(Psi x, levels * weights), what shrinkage removes. `levels` has one an item."""
    if (fused := analysis._clipped(x, weights, levels)) is not None:
        return fused
    coefficients = analysis.run(x, adjoint=False)
    return synthesise(analysis, clip(coefficients, each(levels, weights) * weights), x)


def ascend_positivity(
    dual: Tensor | None, x: Tensor, analysis: LinearOperator, relaxation: Tensor | float
) -> tuple[Tensor | None, Tensor | float, Tensor | float]:
    """`dual_ascent` on x >= 0, if that has a dual: the dual, its weight, and its descent."""
    if dual is None:
        return None, 0.0, 0.0
    share = _POSITIVITY * largest_gain(analysis, x)
    change = (dual + share * x).clamp(max=0) - dual
    return dual + relaxation * change, share, dual + 2 * change


def split_positivity(
    z: Tensor | None, x: Tensor, analysis: LinearOperator, relaxation: Tensor | float
) -> tuple[Tensor | None, Tensor | float, Tensor | float]:
    """x >= 0 as one more split variable, if there is one: the next z, its weight, and its pull.

    The projection's input z holds both that variable, max(z, 0), and its multiplier, min(z, 0).
    """
    if z is None:
        return None, 0.0, 0.0
    share, z = _POSITIVITY * largest_gain(analysis, x), z + relaxation * (x - z.clamp(min=0))
    return z, share, share * z.abs()


def group_axis(analysis: LinearOperator, grouped: bool, A: LinearOperator | None = None) -> Along:
    """Along which coefficients form one vector, if they are grouped.

    That is the axis that the analysis adds, and the channels of a `Joint` that it leaves alone.
    """
    if not grouped or analysis.odim <= analysis.ndim:
        return None
    if A is not None and channels_of(A) and analysis.ndim < image_axes(A):
        return analysis.ndim - analysis.odim - image_axes(A), -analysis.odim
    return -analysis.odim


def largest_gain(analysis: LinearOperator, x: Tensor) -> Tensor | float:
    """An upper bound on ||Psi||^2."""
    envelope = analysis.envelope(x)
    if envelope is None:
        return 1.02 * largest_eigenvalue(analysis, x.detach())
    if isinstance(envelope.values, float):
        return envelope.values
    return envelope.values.detach().amax().clamp(min=torch.finfo(x.dtype).eps)


def shared_values(analysis: LinearOperator, problem: Problem, exact: bool) -> Tensor | float | None:
    """Psi^H Psi, or its envelope, along the sensing operator's basis, if it is diagonal there."""
    x = problem.backprojection
    own = analysis.spectrum(x) if exact else analysis.envelope(x)
    if own is None or problem.spectrum is None or not problem.spectrum.shares_basis(own):
        return None
    return own.values


def in_basis(basis: LinearOperator, x: Tensor) -> Tensor:
    """The coefficients, once the basis is seen to be orthonormal, as far as that is known."""
    c, spectrum = analyse(basis, x), basis.spectrum(x)
    stretched = spectrum is not None and spectrum.tight and abs(float(spectrum.values) - 1) > 1e-4
    if c.shape != x.shape or stretched:
        raise ValueError(f"basis must be orthonormal, such as cs.Wavelet(); {basis} is not")
    return c
