"""The solvers that have a name, each fitted to an operator's axes; and a caller's choice of one."""

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from .. import _checks as checks
from ..engine.solver import Solver
from ..operators.analysis.cosines import LocalCosine
from ..operators.analysis.differences import Gradient
from ..operators.analysis.identity import Identity
from ..operators.analysis.wavelets import Wavelet, WaveletDictionary
from ..operators.base import LinearOperator
from ..operators.joint import Joint, channels_of, image_axes
from ..operators.sensing.nufft import NUFFT
from ..operators.sensing.sense import SENSE
from ..priors.low_rank import LowRank
from ..priors.potentials import Laplace, Student
from ..solvers.admm import ADMM
from ..solvers.basis_pursuit import BasisPursuit
from ..solvers.fista import FISTA
from ..solvers.gap import GAP
from ..solvers.normed_pursuit import NormedPursuit
from ..solvers.rcos import RCoS
from ..solvers.sara import SARA

_BLOCKS = {1: (4,), 2: (4, 4), 3: (3, 3, 3)}
BY_NAME: dict[str, Callable[[Any, int], Solver]] = {
    "sara": lambda A, n: SARA(WaveletDictionary(ndim=n) if n > 1 else Identity(1)),
    "basis-pursuit": lambda A, n: BasisPursuit(WaveletDictionary(ndim=n) if n > 1 else Identity(1)),
    "tv": lambda A, n: BasisPursuit(Gradient(n, periodic=False), isotropic=True),
    "fista": lambda A, n: FISTA(LocalCosine(_BLOCKS[n])),
    "band-tv": lambda A, n: _band_tv(),
    "admm": lambda A, n: ADMM(Laplace(), Gradient(n)),
    "student": lambda A, n: ADMM(Student(), Gradient(n)),
    "gap": lambda A, n: GAP(Gradient(n, periodic=False)),
    "normed-pursuit": lambda A, n: NormedPursuit(
        _sparsity(A), basis=Wavelet("db4", ndim=n) if n > 1 else None
    ),
    "rcos": lambda A, n: RCoS(),
    "low-rank": lambda A, n: _low_rank(A, n),
}


def _band_tv() -> Solver:
    """For a cube from one snapshot. Smoothing along the spectrum would smear narrow lines."""
    solver = BasisPursuit(
        Gradient(periodic=False), isotropic=True, domain="nonnegative", max_iter=150, tol=0
    )
    solver.settings["step_size"] = 10.0  # light has to move between bands, which is a long way
    return solver


def _low_rank(A: LinearOperator, axes: int) -> Solver:
    channels = channels_of(A, implied=True)
    if channels and channels.mixed:  # a snapshot, in which light has far to move
        steps, warmup = (48, 15) if channels.moving else (150, 0)
        return RCoS(LowRank(), steps=steps, warmup=warmup, domain="nonnegative")
    if isinstance(A.A if isinstance(A, Joint) else A, (SENSE, NUFFT)):  # where TV starts slowly
        return RCoS(LowRank(), steps=32, start=FISTA(LocalCosine(_BLOCKS[axes])))
    return RCoS(LowRank())


def _sparsity(A: LinearOperator) -> int:
    count = A.measurements
    return max(
        min(count if isinstance(count, int) else int(count.min()), math.prod(A.ishape)) // 6, 1
    )


def named(name: str, A: LinearOperator) -> Solver:
    """The solver that `--solver NAME` stands for."""
    aligned = isinstance(A, Joint) and not A.moving  # such channels have no order to smooth along
    return BY_NAME[name](A, min(image_axes(A) - aligned, 3))


def for_pictures(A: LinearOperator, otherwise: str) -> Solver:
    """Low rank for images with two axes; another named solver for signals and volumes."""
    return named("low-rank" if image_axes(A) - isinstance(A, Joint) == 2 else otherwise, A)


@dataclass
class Choice:
    """A solver, its name, or `None` for the instrument's own; and attributes to set on it.

    `joint` says whether the batch's last axis is channels of one scene; `None` leaves that open.
    """

    solver: Solver | str | None = None
    overrides: dict[str, Any] = field(default_factory=dict)
    joint: bool | None = None

    def __post_init__(self) -> None:
        Solver(**self.overrides)  # which checks the values, before any file is read
        if isinstance(self.solver, str):
            checks.choice("`solver`", self.solver, list(BY_NAME))
        elif self.solver is not None:
            checks.instance("solver", self.solver, Solver, "cs.SARA()")
            if self.solver.depth and self.overrides.keys() - {"domain"}:
                steps = self.solver.depth
                raise ValueError(
                    f"`max_iter` and `tol` have no effect on a network of {steps} steps"
                )

    def __call__(self, instrument: Any, A: LinearOperator, domain: str | None = None) -> Solver:
        solver = named(self.solver, A) if isinstance(self.solver, str) else self.solver
        solver = solver or instrument.solver(A)
        changes = {"domain": solver.domain or domain, **self.overrides}
        if any(getattr(solver, name) != value for name, value in changes.items()):
            vars(solver := copy.copy(solver)).update(changes)
        return solver
