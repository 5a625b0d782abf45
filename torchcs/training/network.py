"""Getting a network ready to train: what learns, what it starts from, and what cannot learn."""

import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from .._files import reading
from .._tensors import Module
from ..engine.solver import Solver
from ..io.models import SHIPPED, contents, load_model, shipped_file
from ..priors.denoiser import Denoiser
from ..priors.learned import ConvPrior

_LEAST_NOISE = 3e-3  # at sigma = 0 the prior's weight would be zero, and have no gradient


def awake(network: Solver) -> Solver:
    """In training mode. A user's modules stay as given, unless all is frozen, as by loading."""
    if not any(p.requires_grad for p in network.parameters()):
        return network.requires_grad_().train()
    for part in network.modules():
        part.training = part.training or isinstance(part, Module)
    return network


def before_first_step(network: Solver) -> None:
    """What would change a network's output if it were done without training."""
    network.settings.setdefault("least_noise", _LEAST_NOISE)
    for part in network.modules():
        if isinstance(part, Denoiser):
            part._before_training()


def frozen(network: Solver, names: Iterable[str]) -> None:
    """Stop these parts from learning, in every step."""
    for name in names:
        if not isinstance(getattr(network, name, None), nn.Module):
            parts = ", ".join(part for part, _ in network.named_children())
            raise ValueError(f"freeze: the network has no part {name!r}; it has {parts}")
        getattr(network, name).requires_grad_(False)
        if network.learned is not None and name in network.learned.copies:
            network.learned.copies[name].requires_grad_(False)


def start_from(network: Solver, source: str) -> None:
    """Take the tensors that a model file, a checkpoint or a shipped network has in common."""
    path = shipped_file(source) if source in SHIPPED and not Path(source).is_file() else source
    with reading(path) as file:
        description, given = contents(file)
    prior = ((description["solver"] or {}).get("arguments", {}).get("prior") or {}).get("class")
    if prior == "ConvPrior" and getattr(getattr(network, "prior", None), "complex_images", False):
        for name, part in load_model(path).named_modules():
            if isinstance(part, ConvPrior) and not part.complex_images:
                given.update(part._as_complex().state_dict(prefix=f"{name}."))
    own = network.state_dict()
    common = {k: v for k, v in given.items() if k in own or k.endswith("._seen_rms")}
    for name in common.keys() & own.keys():
        if ".log_gain." in name:  # of another depth, the first steps'
            steps = min(len(own[name]), len(common[name]))
            common[name] = own[name].slice_scatter(common[name][:steps].to(own[name]), end=steps)
        if common[name].shape != own[name].shape:
            raise ValueError(
                f"{source}: its {name} has shape {tuple(common[name].shape)}, but this "
                f"network's has {tuple(own[name].shape)}"
            )
    if not common:
        raise ValueError(f"{source} has no tensor that fits this network")
    network.load_state_dict(common, strict=False)


def warn_of_hidden_parameters(loss: Tensor, known: Iterable[Tensor]) -> None:
    """Those that the loss depends on but that no optimiser has, as inside a lambda."""
    ours, hidden, seen = set(map(id, known)), 0, set()
    waiting: list[Any] = [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) is None or node in seen:
            continue
        seen.add(node)
        waiting += [source for source, _ in node.next_functions]
        leaf = getattr(node, "variable", None)
        hidden += leaf.numel() if isinstance(leaf, nn.Parameter) and id(leaf) not in ours else 0
    if hidden:
        warnings.warn(
            f"{hidden:,} parameters are used, but will be neither trained nor saved; pass the "
            "module itself as the prior, not a function that calls it",
            stacklevel=2,
        )
