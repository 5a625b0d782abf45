"""From `--solver` or `--model` to a solver that suits the operator."""

import functools
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torchcs as cs

from ..batches.plan import fingerprint
from ..io.models import SHIPPED

_BY_NAME: dict[str, Callable[[Any, int], cs.Solver]] = {
    "sara": lambda A, n: cs.SARA(cs.WaveletDictionary(ndim=n) if n > 1 else cs.Identity(1)),
    "basis-pursuit": lambda A, n: cs.BasisPursuit(
        cs.WaveletDictionary(ndim=n) if n > 1 else cs.Identity(1)
    ),
    "tv": lambda A, n: cs.BasisPursuit(cs.Gradient(n, periodic=False), isotropic=True),
    "band-tv": lambda A, n: _band_tv(),
    "admm": lambda A, n: cs.ADMM(cs.Laplace(), cs.Gradient(n)),
    "student": lambda A, n: cs.ADMM(cs.Student(), cs.Gradient(n)),
    "gap": lambda A, n: cs.GAP(cs.Gradient(n, periodic=False)),
    "normed-pursuit": lambda A, n: cs.NormedPursuit(
        _sparsity(A), basis=cs.Wavelet("db4", ndim=n) if n > 1 else None
    ),
    "rcos": lambda A, n: cs.RCoS(),
}
# Off the grid the errors are far from white, and a penalty bears that better than a noise bound.
_DEFAULTS = {cs.CASSI: "band-tv", cs.NUFFT: "admm"}


def _band_tv() -> cs.Solver:
    """For a cube from one snapshot. Smoothing along the spectrum would smear narrow lines."""
    solver = cs.BasisPursuit(
        cs.Gradient(periodic=False), isotropic=True, domain="nonnegative", max_iter=150, tol=0
    )
    solver.settings["step_size"] = 10.0  # light has to move between bands, which is a long way
    return solver


def _sparsity(A: cs.LinearOperator) -> int:
    count = A.measurements
    return max(
        min(count if isinstance(count, int) else int(count.min()), math.prod(A.ishape)) // 6, 1
    )


def add_options(parser: Any) -> None:
    group = parser.add_argument_group("Solver")
    group.add_argument(
        "--solver",
        type=str | dict[str, Any] | None,
        help=f"{', '.join(_BY_NAME)}; or class_path and init_args. "
        "By default sara; band-tv for cassi; admm with a trajectory",
    )
    group.add_argument(
        "--model", type=str | None, help="instead, a model file or a shipped network's name"
    )
    group.add_argument(
        "--domain", choices=("real", "nonnegative", "complex"), help="what is known of the image"
    )
    group.add_argument("--max-iter", type=int | None, help="the most steps")
    group.add_argument("--tol", type=float | None, help="the stopping tolerance")
    group.add_argument("--device", type=str, default="auto", help="cpu, cuda, cuda:1, ...")


def _from_class_path(description: dict[str, Any]) -> cs.Solver:
    import jsonargparse

    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--solver", type=cs.Solver)
    return parser.instantiate_classes(parser.parse_object({"solver": description})).solver


def _model(name: str) -> cs.Solver:
    if Path(name).is_file() or (Path(name).suffix and not Path(name).is_dir()):
        return cs.load_model(name)
    if name not in SHIPPED:
        raise ValueError(
            f"--model must be a file, such as a run's model.safetensors, or one of "
            f"{', '.join(SHIPPED)}; got {name!r}"
        )
    return cs.pretrained(name)


class Choice:
    """The solver that the options ask for: call it with an operator."""

    def __init__(self, options: Any) -> None:
        self.options, self.fixed = options, None
        if options.solver is not None and options.model is not None:
            raise ValueError("give --solver or --model, not both")
        if options.model is not None:
            self.fixed = _model(options.model)
        elif isinstance(options.solver, dict):
            self.fixed = _from_class_path(options.solver)
        elif options.solver not in (None, *_BY_NAME):
            raise ValueError(
                f"--solver must be one of {', '.join(_BY_NAME)}; got {options.solver!r}"
            )
        # The constructor checks the values, before any file is read.
        self.overrides = {
            k: options[k] for k in ("domain", "max_iter", "tol") if options[k] is not None
        }
        cs.Solver(**self.overrides)
        if self.fixed and self.fixed.depth and self.overrides.keys() - {"domain"}:
            raise ValueError(
                f"--max-iter and --tol have no effect on a network of {self.fixed.depth} steps"
            )
        self.for_operator = functools.lru_cache(maxsize=1)(self._make)

    def _make(self, A: cs.LinearOperator) -> cs.Solver:
        name = self.options.solver or _DEFAULTS.get(type(A), "sara")
        solver = self.fixed or _BY_NAME[name](A, min(A.ndim, 3))
        for setting, value in self.overrides.items():
            setattr(solver, setting, value)
        return solver

    def __repr__(self) -> str:
        return fingerprint(self.fixed or self.options.solver, self.overrides)
