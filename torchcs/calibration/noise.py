"""The noise level."""

from typing import Any

from torch import Tensor

from .. import _checks as checks
from ..engine.noise import with_estimated_noise
from ..engine.problem import DOMAINS, pose
from ..operators.base import LinearOperator


def estimate_noise(y: Any, A: LinearOperator, domain: str | None = None) -> Tensor:
    """The noise level that `sigma="auto"` uses: one per item of `y`, `(..., *A.oshape)`.

    Whatever the operator cannot explain counts as noise. Noise that is far below the error of any
    reconstruction cannot be told from it, and matters as little.

    Examples:
        >>> A = cs.SpreadSpectrum((64, 64), 0.4, seed=0)
        >>> y, _ = cs.simulate(A, cs.phantoms.shepp_logan(64), sigma=0.05, seed=0)
        >>> cs.calibration.estimate_noise(y, A, domain="real").round(decimals=2)
        tensor(0.0500)
    """
    problem = pose(y, A, 0, None, checks.choice("domain", domain, (*DOMAINS, None)))
    return (with_estimated_noise(problem).sigma * problem.scale * problem.gain).reshape(
        problem.batch
    )
