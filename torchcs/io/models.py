"""Model files, and the trained networks that ship with the package."""

import warnings
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from .. import _checks as checks
from .._files import PathLike, reading
from ..engine.problem import DOMAINS
from ..engine.shipped import VIEWS
from ..engine.solver import Solver
from ..operators.sensing.block import Block
from ..operators.sensing.fourier import Fourier
from . import archive
from .descriptions import build, describe, limited, rebuild, restore

_NETWORKS = Path(__file__).parent.parent / "networks"
SHIPPED = {"block-25": Block, "block-25-learned": Block, "fourier": Fourier}  # with their sensing


def save_model(path: PathLike, solver: Solver, *, half: bool = False) -> None:
    """Write a solver or a trained network as safetensors with a JSON description.

    Args:
        path: by convention `NAME.safetensors`.
        solver: if it has parts of your own classes, only their tensors can be stored, and
            `load_model` needs `into`.
        half: stores convolutions in half precision, for half the size.

    Examples:
        >>> cs.save_model("sara.safetensors", cs.SARA().unroll(5))
        >>> cs.load_model("sara.safetensors").depth
        5
    """
    checks.instance("solver", solver, Solver, "cs.SARA().unroll(10)")
    description: dict[str, Any] = {}
    for name, part in (("solver", solver), ("sensing", getattr(solver, "sensing", None))):
        try:
            description[name] = describe(part, "" if name == "solver" else name)
        except TypeError as reason:
            description |= {name: None, f"own {name}": str(reason)}
    description["reason"] = description.pop("own solver", None)
    description["settings"], description["views"] = solver.settings, solver.views
    if solver.learned is not None:
        shared = solver.learned.shared
        description["unroll"] = {"n": solver.depth, "shared": shared, "gradient": solver.gradient}
    tensors = {k: v.half() if half and v.ndim == 4 else v for k, v in solver.state_dict().items()}
    archive.write(path, "model", description, tensors)


def _assemble(description: dict[str, Any], tensors: dict[str, Tensor]) -> Solver:
    solver = build(description["solver"], tensors)
    if not isinstance(solver, Solver):
        raise ValueError(f"describes a {type(solver).__name__}, not a solver")
    if "unroll" in description:
        limited("n", description["unroll"]["n"])
        solver = solver.unroll(**description["unroll"])
    if description["sensing"] is not None:
        solver.sensing = build(description["sensing"], tensors)
    return solver


def load_model(
    path: PathLike, *, into: Solver | None = None, sensing: nn.Module | None = None
) -> Solver:
    """Read what `save_model` or `torchcs train` wrote. No code is run, and Lightning is not needed.

    Args:
        path: the model file.
        into: for a network with parts of your own classes, one that is built alike.
        sensing: if only its learned sensing is of your own class, one to put its tensors in.

    Returns:
        The network on the CPU, ready to predict: in `eval` mode, with its parameters frozen. To
        train it further, call `.requires_grad_().train()`.
    """
    with reading(path) as file:
        description, tensors = archive.read(file, "model")
        if into is not None:
            restore(into, tensors)
        elif description["solver"] is None:
            raise ValueError(f"{description['reason']}; build the network and pass it as into=")
        own = {}
        if into is None and "own sensing" in description:
            own = {name: tensors.pop(name) for name in [*tensors] if name.startswith("sensing.")}
        network: Solver = into or rebuild(lambda given: _assemble(description, given), tensors)
        if sensing is not None:
            restore(sensing, {name.removeprefix("sensing."): v for name, v in own.items()})
            network.sensing = sensing
        elif own:
            warnings.warn(
                f"{file}: its sensing is of your own class; pass one as sensing=", stacklevel=2
            )
        network.settings.update(
            {k: checks.positive(k, v) for k, v in description["settings"].items()}
        )
        network.views = int(checks.choice("views", description.get("views", 1), VIEWS))
    return network.requires_grad_(False).eval()


def pretrained(name: str, *, domain: str | None = None) -> Solver:
    """A trained network that ships with torchcs; run it as `net(y, A, sigma)`.

    It averages over four mirror images; set `net.views = 1` for a quarter of the work. It warns
    of an operator of another kind than it was trained for.

    Args:
        name: "block-25" for `Block` with any random 25% matrix; "block-25-learned" for the matrix
            `net.sensing(shape)`; "fourier" for `Fourier` with a range of masks and noise levels.
        domain: replaces the network's own. With "real", "fourier" does better on real images.

    Examples:
        >>> net, x = cs.pretrained("block-25-learned"), cs.phantoms.photograph("camera", 66)
        >>> A = net.sensing(x.shape)
        >>> bool(cs.psnr(net(A(x), A), x) > 28)
        True
    """
    checks.choice("name", name, list(SHIPPED))
    network: Any = load_model(_NETWORKS / f"{name}.safetensors")
    network.domain = checks.choice("domain", domain, (*DOMAINS, None)) or network.domain
    network._trained_for = SHIPPED[name]
    return network
