"""Operators, priors and solvers as JSON, and back.

An object is its class's name and its constructor's arguments, each of which it keeps as an
attribute of the same name. Only the package's own classes can be named: a file imports nothing.
"""

import copy
import inspect
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .._tensors import Module
from ..operators.sensing.matrix import Gaussian, Matrix
from .limits import affordable

# Arguments that count modules or loops, which a size check on tensors does not bound.
_LIMITS = {"blocks": 32, "steps": 10_000, "n": 1000}
_KEPT_AS = {"shape": ("ishape",), "ndim": ("spatial",)}


def _classes() -> dict[str, type[Module]]:
    found, waiting = {}, [Module]
    while waiting:
        kind = waiting.pop()
        waiting += kind.__subclasses__()
        if kind.__module__.startswith("torchcs."):
            found[kind.__name__] = kind
    return found


def is_built_in(value: Any) -> bool:
    """Whether it is of one of the package's classes, and not of a user's."""
    return _classes().get(type(value).__name__) is type(value)


def describe(value: Any, name: str = "", own: Any = None) -> Any:
    """The description of `value`, whose tensors are in a `state_dict` under the prefix `name`.

    `own` is a part of the user's, of which only the name is kept, for an error message.
    """
    if own is not None and value is own:
        return {"own": getattr(own, "__name__", type(own).__name__)}
    if isinstance(value, Tensor):
        return {"tensor": name}
    if isinstance(value, (list, tuple, nn.ModuleList)):
        # A stack's parts are its own numbered children.
        parent = name if isinstance(value, nn.ModuleList) else name.rpartition(".")[0]
        return [
            describe(item, f"{parent}.{place}".lstrip("."), own) for place, item in enumerate(value)
        ]
    if value is None or isinstance(value, (bool, int, float, str)):
        return value
    kind = Matrix if type(value) is Gaussian else type(value)
    if _classes().get(kind.__name__) is not kind:
        raise TypeError(
            f"{name or 'it'} is a {kind.__name__}, which is not one of torchcs's own classes"
        )
    arguments = {
        argument: describe(given, f"{name}.{argument}".lstrip("."), own)
        for argument, given in arguments_of(value, kind).items()
    }
    return {"class": kind.__name__, "arguments": arguments}


def arguments_of(value: Any, kind: type) -> dict[str, Any]:
    """What makes an object like it. What a seed drew is stored, and overwrites the new draw."""
    return {
        name: 0
        if name == "seed"
        else getattr(value, next((a for a in _KEPT_AS.get(name, ()) if hasattr(value, a)), name))
        for name in inspect.signature(kind).parameters
    }


def limited(name: str, value: Any) -> Any:
    """Refuse an argument that would take very long to build."""
    if isinstance(value, int) and value > _LIMITS.get(name, math.inf):
        raise ValueError(f"{name}={value} is over the limit of {_LIMITS[name]} for a file")
    return value


def build(description: Any, tensors: dict[str, Tensor], own: Any = None) -> Any:
    """The object that `describe` described; `restore` then gives it the rest of its tensors."""
    if isinstance(description, list):
        return tuple(build(item, tensors, own) for item in description)
    if not isinstance(description, dict):
        return description
    if "tensor" in description:
        return tensors[description["tensor"]]
    if "own" in description:
        if own is None:
            raise ValueError(
                f"its prior is a {description['own']!r} of your own, and a file runs no code; "
                "give one as `prior`, or in Python a whole network as into="
            )
        return copy.deepcopy(own)
    kind = _classes().get(description["class"])
    if kind is None:
        raise ValueError(
            f"names the class {description['class']!r}, which this torchcs does not have"
        )
    arguments = {
        name: limited(name, build(v, tensors, own)) for name, v in description["arguments"].items()
    }
    if isinstance(arguments.get("shape"), tuple):
        affordable(arguments["shape"], 32)
    return kind(**arguments)


def rebuild(make: Callable[[dict[str, Tensor]], Any], tensors: dict[str, Tensor]) -> Any:
    """`make(tensors)`, restored. A dry run without memory first checks it against the file."""
    shapes = {name: values.to("meta") for name, values in tensors.items()}
    with torch.random.fork_rng([]), torch.inference_mode(False):
        with torch.device("meta"):
            groups = {name: v for name, v in tensors.items() if name.endswith("groups")}
            restore(make(shapes | groups), shapes)
        module = make(tensors)
        restore(module, tensors)
    return module


def misfits(module: nn.Module, tensors: dict[str, Tensor]) -> set[str]:
    """The names that only one of them has, or that differ in shape. A denoiser's scale may."""
    own, given = ({k: v.shape for k, v in part.items()} for part in (module.state_dict(), tensors))
    return {name for name, _ in own.items() ^ given.items() if not name.endswith("._seen_rms")}


def restore(module: nn.Module, tensors: dict[str, Tensor]) -> None:
    """Give `module` exactly these tensors. Those stored in half precision become single."""
    if wrong := misfits(module, tensors):
        name, own = min(wrong), module.state_dict()
        stored, built = (
            tuple(part[name].shape) if name in part else "absent" for part in (tensors, own)
        )
        raise ValueError(
            f"its tensors do not fit the {type(module).__name__}: {name} is {stored} in the file "
            f"and {built} here; were its parts built with the same arguments?"
        )
    halved = {k: v.float() for k, v in tensors.items() if v.dtype == torch.float16 and v.ndim == 4}
    module.load_state_dict(tensors | halved, assign=True)
