"""Model files, and the trained networks that ship with the package."""

import json
import warnings
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from .. import _checks as checks
from .._files import PathLike, reading
from ..engine.problem import DOMAINS
from ..engine.shipped import VIEWS
from ..engine.solver import REVISION, Solver
from ..operators.sensing.block import Block
from ..operators.sensing.fourier import Fourier
from ..operators.sensing.sense import SENSE
from . import archive, checkpoints
from .descriptions import build, describe, is_built_in, limited, rebuild, restore

UsersModule = nn.Module
_NETWORKS = Path(__file__).parent.parent / "networks"
# Each with the kinds of operator that it was trained for.
SHIPPED: dict[str, tuple[type, ...]] = {
    "block-25": (Block,),
    "block-25-learned": (Block,),
    "low-rank-25": (Block,),
    "low-rank-25-learned": (Block,),
    "fourier": (Fourier,),
    "mri": (Fourier, SENSE),
}


def save_model(path: PathLike, solver: Solver, *, half: bool = False) -> None:
    """Write a solver or a trained network as safetensors with a JSON description.

    Args:
        path: by convention `NAME.safetensors`.
        solver: if it has parts of your own classes, only their tensors can be stored, and
            `load_model` needs `prior`, `sensing` or `into`.
        half: stores convolutions in half precision, for half the size.

    Examples:
        >>> cs.save_model("sara.safetensors", cs.SARA().unroll(5))
        >>> cs.load_model("sara.safetensors").depth
        5
    """
    checks.instance("solver", solver, Solver, "cs.SARA().unroll(10)")
    tensors = solver.state_dict()
    for name, part in solver.named_modules() if half else ():
        if isinstance(part, nn.Conv2d) and (key := f"{name}.weight") in tensors:
            tensors[key] = tensors[key] if tensors[key].is_complex() else tensors[key].half()
    archive.write(path, "model", described(solver), tensors)


def described(solver: Solver) -> dict[str, Any]:
    """All that a network is beside its tensors, in plain values."""
    description: dict[str, Any] = {}
    prior = getattr(solver, "prior", None)
    own = getattr(prior, "denoise", None) if is_built_in(prior) else prior
    for name, part in (("solver", solver), ("sensing", getattr(solver, "sensing", None))):
        try:
            description[name] = describe(part, "" if name == "solver" else name, own)
        except TypeError as reason:
            description |= {name: None, f"own {name}": str(reason)}
    description["reason"] = description.pop("own solver", None)
    description |= {"settings": dict(solver.settings), "views": solver.views}
    description |= {"domain": solver.domain, "revision": solver._revision}
    if solver.learned is not None:
        shared = solver.learned.shared
        description["unroll"] = {"n": solver.depth, "shared": shared, "gradient": solver.gradient}
    return description


def contents(path: Path) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and tensors in a model file or a checkpoint."""
    if checkpoints.is_checkpoint(path):
        return checkpoints.network_in(checkpoints.read(path))
    return archive.read(path, "model")


def _unrolled(solver: Solver, description: dict[str, Any]) -> Solver:
    if "unroll" not in description or solver.learned is not None:
        return solver
    limited("n", description["unroll"]["n"])
    return solver.unroll(**description["unroll"])


def _assemble(description: dict[str, Any], tensors: dict[str, Tensor], prior: Any) -> Solver:
    solver = build(description["solver"], tensors, prior)
    if not isinstance(solver, Solver):
        raise ValueError(f"describes a {type(solver).__name__}, not a solver")
    solver = _unrolled(solver, description)
    if description["sensing"] is not None:
        solver.sensing = build(description["sensing"], tensors)
    return solver


def _filled(into: Solver, description: dict[str, Any], tensors: dict[str, Tensor]) -> Solver:
    """The caller's solver with the file's tensors; what it leaves open, the file settles."""
    checks.instance("into", into, Solver, "cs.ADMM(prior).unroll(10)")
    into = _unrolled(into, description)
    built = (description["solver"] or {}).get("arguments", {})
    domain = checks.choice(
        "domain", description.get("domain", built.get("domain")), (*DOMAINS, None)
    )
    depth = description.get("unroll", {}).get("n", into.depth)
    if depth != into.depth or (domain and into.domain not in (None, domain)):
        raise ValueError(
            f"its network has depth {depth} and domain {domain}, but the one given as into= has "
            f"{into.depth} and {into.domain}"
        )
    if description.get("sensing") and not hasattr(into, "sensing"):
        into.sensing = build(description["sensing"], tensors)
    restore(into, tensors)
    into.domain = into.domain or domain
    return into


def load_model(
    path: PathLike, *, into: Solver | None = None, sensing: nn.Module | None = None,
    prior: Any = None,
) -> Solver:  # fmt: skip
    """Read what `save_model` or `torchcs train` wrote. No code is run, and Lightning is not needed.

    Args:
        path: the model file, or a checkpoint.
        into: for a network with parts of your own classes, a solver or network that is built alike.
        sensing: if only its learned sensing is of your own class, one to put its tensors in.
        prior: if only its prior is, one of the same class and size.

    Returns:
        The network on the CPU, ready to predict: in `eval` mode, with its parameters frozen. To
        train it further, call `.requires_grad_().train()`.
    """
    with reading(path) as file:
        description, tensors = contents(file)
        own = {}
        if "own sensing" in description and not hasattr(into, "sensing"):
            own = {name: tensors.pop(name) for name in [*tensors] if name.startswith("sensing.")}
        if prior is not None and (into is not None or '{"own":' not in json.dumps(description)):
            raise ValueError("`prior` has no effect: it is for a file that lacks only its prior")
        if into is not None:
            network = _filled(into, description, tensors)
        elif description["solver"] is None:
            raise ValueError(f"{description['reason']}; build the network and pass it as into=")
        else:
            network = rebuild(lambda given: _assemble(description, given, prior), tensors)
        if sensing is not None:
            restore(sensing, {name.removeprefix("sensing."): v for name, v in own.items()})
            network.sensing = sensing
        elif own:
            warnings.warn(
                f"{file}: its sensing is of your own class; pass one as sensing=", stacklevel=2
            )
        adopt_settings(network, description)
    return network.requires_grad_(False).eval()


def adopt_settings(network: Solver, description: dict[str, Any]) -> None:
    network.settings.update({k: checks.positive(k, v) for k, v in description["settings"].items()})
    network.views = int(checks.choice("views", description.get("views", 1), VIEWS))
    network._revision = checks.integer("revision", description.get("revision", 1), 1, REVISION)


def shipped_file(name: str) -> Path:
    return _NETWORKS / f"{name}.safetensors"


def pretrained(name: str, *, domain: str | None = None) -> Solver:
    """A trained network that ships with torchcs; run it as `net(y, A, sigma)`.

    It averages over four mirror images; set `net.views = 1` for a quarter of the work. It warns
    of an operator of another kind than it was trained for.

    Args:
        name: "block-25" for `Block` with any random 25% matrix; "block-25-learned" for the matrix
            `net.sensing(shape)`; "low-rank-25" and "low-rank-25-learned" likewise, better and
            slower; "fourier" for `Fourier` with a range of masks and noise levels; "mri" for
            Cartesian scans with any number of coils.
        domain: replaces the network's own. With "real", "fourier" does better on real images.

    Examples:
        >>> net, x = cs.pretrained("block-25-learned"), cs.phantoms.photograph("camera", 66)
        >>> A = net.sensing(x.shape)
        >>> bool(cs.psnr(net(A(x), A), x) > 28)
        True
    """
    checks.choice("name", name, list(SHIPPED))
    network: Any = load_model(shipped_file(name))
    network.domain = checks.choice("domain", domain, (*DOMAINS, None)) or network.domain
    network._trained_for = SHIPPED[name]
    return network
