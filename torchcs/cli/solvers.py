"""From `--solver` or `--model` to a solver that suits the operator."""

from pathlib import Path
from typing import Any

import torchcs as cs

from ..instruments.solvers import BY_NAME, Choice
from ..io.models import SHIPPED, UsersModule
from .options import find_own_modules


def add_options(parser: Any) -> None:
    group = parser.add_argument_group("Solver")
    group.add_argument(
        "--solver",
        type=str | dict[str, Any] | None,
        help=f"{', '.join(BY_NAME)}; or class_path and init_args. By default the instrument's own, "
        "and for a .tcs file one that suits its operator",
    )
    group.add_argument(
        "--model", type=str | None, help="instead, a model file or a shipped network's name"
    )
    group.add_argument(
        "--prior",
        type=str | dict[str, Any] | None,
        help="the class of a model's own prior, as module.Name; or class_path and init_args",
    )
    group.add_argument(
        "--domain", choices=("real", "nonnegative", "complex"), help="what is known of the image"
    )
    group.add_argument(
        "--joint",
        type=bool | None,
        nargs="?",
        const=True,
        help="solve a stack as the channels of one scene; low rank does so with colours",
    )
    group.add_argument("--max-iter", type=int | None, help="the most steps")
    group.add_argument("--tol", type=float | None, help="the stopping tolerance")
    group.add_argument("--device", type=str, default="auto", help="cpu, cuda, cuda:1, ...")


def _from_class_path(description: Any, kind: type) -> Any:
    import jsonargparse

    if not isinstance(description, dict) and kind is cs.Solver:
        return description
    find_own_modules()
    parser = jsonargparse.ArgumentParser(exit_on_error=False)
    parser.add_argument("--part", type=kind)
    return parser.instantiate_classes(parser.parse_object({"part": description})).part


def _model(name: str, into: cs.Solver | None, prior: Any) -> cs.Solver:
    if Path(name).is_file() or (Path(name).suffix and not Path(name).is_dir()):
        return cs.load_model(name, into=into, prior=prior)
    if name not in SHIPPED:
        raise ValueError(
            f"--model must be a file, such as a run's model.safetensors, or one of "
            f"{', '.join(SHIPPED)}; got {name!r}"
        )
    if into is not None or prior is not None:
        raise ValueError("--solver and --prior have no effect on a shipped network")
    return cs.pretrained(name)


def choice(options: Any) -> Choice:
    """The solver that the options ask for."""
    solver = _from_class_path(options.solver, cs.Solver)
    if options.model is not None:
        if isinstance(solver, str):
            raise ValueError("give --solver or --model, not both")
        prior = options.prior and _from_class_path(options.prior, UsersModule)
        solver = _model(options.model, solver, prior)
    elif options.prior is not None:
        raise ValueError("--prior has no effect without --model")
    overrides = {k: options[k] for k in ("domain", "max_iter", "tol") if options[k] is not None}
    return Choice(solver, overrides, options.joint)
