"""From `--solver` or `--model` to a solver that suits the operator."""

from pathlib import Path
from typing import Any

import torchcs as cs

from ..instruments.solvers import BY_NAME, Choice
from ..io.models import SHIPPED


def add_options(parser: Any) -> None:
    group = parser.add_argument_group("Solver")
    group.add_argument(
        "--solver",
        type=str | dict[str, Any] | None,
        help=f"{', '.join(BY_NAME)}; or class_path and init_args. By default the instrument's own",
    )
    group.add_argument(
        "--model", type=str | None, help="instead, a model file or a shipped network's name"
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


def choice(options: Any) -> Choice:
    """The solver that the options ask for."""
    solver = options.solver
    if options.model is not None:
        if solver is not None:
            raise ValueError("give --solver or --model, not both")
        solver = _model(options.model)
    overrides = {k: options[k] for k in ("domain", "max_iter", "tol") if options[k] is not None}
    solver = _from_class_path(solver) if isinstance(solver, dict) else solver
    return Choice(solver, overrides, options.joint)
