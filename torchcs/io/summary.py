"""What a file holds, in words."""

from pathlib import Path

from torch import Tensor

from .._files import reading
from . import archive
from .arrays import keys, load
from .measurements import is_ours, load_measurements
from .models import load_model
from .stacks import load_rows, stated_shape

_LONG = 64  # of a stack with more items than this, only the start is read


def _values(x: Tensor, shape: tuple[int, ...] | None = None) -> str:
    size = " x ".join(map(str, shape or x.shape)) or "a number"
    text = f"{size}, {str(x.dtype).removeprefix('torch.')}"
    if x.numel() == 0:
        return text
    values = x.abs() if x.is_complex() else x.double()
    text += f"; first {len(x)}:" if shape else ","
    text += f" {'magnitude ' * x.is_complex()}{values.min():.6g} to {values.max():.6g}"
    text += f", mean {values.mean():.6g}"
    return f"{text}, {(x != 0).double().mean():.1%} nonzero"


def _array(path: Path, key: str | None) -> str:
    shape = stated_shape(path, key)
    if shape and len(shape) > 2 and shape[0] > _LONG:
        return _values(load_rows(path, key, slice(_LONG)), shape)
    return _values(load(path, key))


def summary(path: Path) -> list[str]:
    """A line for each array, or for each part of one of our own files."""
    if not is_ours(path):
        return [f"{key}: {_array(path, key)}" for key in keys(path)] or [_array(path, None)]
    with reading(path):
        kind = archive.description_of(path)["kind"]
    if kind == "model":
        network = load_model(path)
        steps = "until it converges" if network.depth is None else f"{network.depth} steps"
        count = sum(p.numel() for p in network.parameters())
        children = [(name, part) for name, part in network.named_children() if name != "learned"]
        parts = ", ".join(f"{name} {type(part).__name__}" for name, part in children)
        model = f"model: {type(network).__name__}, {steps}, {count:,} parameters"
        return [model, parts, f"domain: {network.domain or 'any'}"]
    y, A, sigma, domain = load_measurements(path)
    return [
        f"operator: {type(A).__name__}, {A.ishape} -> {A.oshape}",
        f"y: {_values(y)}",
        f"sigma: {'unknown' if sigma is None else format(float(sigma.mean()), '.6g')}",
        f"domain: {domain or 'unknown'}",
    ]
