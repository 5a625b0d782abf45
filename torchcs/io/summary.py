"""What a file holds, in words."""

from pathlib import Path
from typing import Any

from torch import Tensor

from .._files import reading
from ..operators.base import LinearOperator
from ..operators.weighted import Weighted
from . import archive, ismrmrd
from .arrays import RAW, ending, keys, load
from .checkpoints import is_checkpoint
from .measurements import is_ours, load_measurements
from .models import contents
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


def raw_format(path: Path) -> str | None:
    """The name of the format, if the file holds an instrument's readings and no plain array."""
    with reading(path):
        if ending(path) in (".h5", ".hdf5") and ismrmrd.group_in(path):
            return RAW[".mrd"]
    return RAW.get(ending(path))


def operator_name(A: LinearOperator) -> str:
    return f"weighted {operator_name(A.A)}" if isinstance(A, Weighted) else type(A).__name__


def is_an_array_file(path: Path) -> bool:
    return not (is_ours(path) or (path.is_file() and is_checkpoint(path)))


def _network(description: dict[str, Any], tensors: dict[str, Tensor]) -> list[str]:
    """From the description alone, as parts of the user's own classes cannot be built."""
    count = sum(values.numel() for values in tensors.values())
    if "sensing" not in description:
        return [f"checkpoint: {count:,} stored values; its config says what network they are of"]
    solver = description["solver"] or {"class": "a solver of your own", "arguments": {}}
    depth = description.get("unroll", {}).get("n")
    steps = "until it converges" if depth is None else f"{depth} steps"
    parts = {**solver["arguments"], "sensing": description["sensing"]}
    return [
        f"model: {solver['class']}, {steps}, {count:,} stored values",
        *(
            f"{name}: {part.get('class') or part['own'] + ', your own; name it when you load it'}"
            for name, part in parts.items()
            if isinstance(part, dict) and "tensor" not in part
        ),
        f"domain: {description.get('domain', parts.get('domain')) or 'any'}",
    ]


def summary(path: Path) -> list[str]:
    """A line for each array, or for each part of one of our own files."""
    if not path.is_dir() and (name := raw_format(path)):
        return [name]
    if is_an_array_file(path):
        return [f"{key}: {_array(path, key)}" for key in keys(path)] or [_array(path, None)]
    with reading(path):
        if is_checkpoint(path) or archive.description_of(path)["kind"] == "model":
            return _network(*contents(path))
    y, A, sigma, domain = load_measurements(path)
    return [
        f"operator: {operator_name(A)}, {A.ishape} -> {A.oshape}",
        f"y: {_values(y)}",
        f"sigma: {'unknown' if sigma is None else format(float(sigma.mean()), '.6g')}",
        f"domain: {domain or 'unknown'}",
    ]
