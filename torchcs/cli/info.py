"""Say what files hold: their arrays, or the operator or network in one of our own.

examples:
  torchcs info scan.mat
  torchcs info photo.tcs runs/quick/model.safetensors
"""

import sys
from pathlib import Path

from torch import Tensor

import torchcs as cs

from .._files import reading
from ..io import archive
from ..io.arrays import keys
from ..io.measurements import is_ours
from ..io.stacks import load_rows, stated_shape
from .options import Parser

_LONG = 64  # of a stack with more items than this, only the start is read


def _summary(x: Tensor, shape: tuple[int, ...] | None = None) -> str:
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
        return _summary(load_rows(path, key, slice(_LONG)), shape)
    return _summary(cs.load(path, key))


def _lines(path: Path) -> list[str]:
    if not is_ours(path):
        return [f"{key}: {_array(path, key)}" for key in keys(path)] or [_array(path, None)]
    with reading(path):
        kind = archive.kind_of(path)
    if kind == "model":
        network = cs.load_model(path)
        steps = "until it converges" if network.depth is None else f"{network.depth} steps"
        count = sum(p.numel() for p in network.parameters())
        parts = ", ".join(
            f"{name} {type(part).__name__}"
            for name, part in network.named_children()
            if name != "learned"
        )
        return [
            f"model: {type(network).__name__}, {steps}, {count:,} parameters",
            parts,
            f"domain: {network.domain or 'any'}",
        ]
    y, A, sigma, domain = cs.load_measurements(path)
    return [
        f"operator: {type(A).__name__}, {A.ishape} -> {A.oshape}",
        f"y: {_summary(y)}",
        f"sigma: {'unknown' if sigma is None else format(float(sigma.mean()), '.6g')}",
        f"domain: {domain or 'unknown'}",
    ]


def run(arguments: list[str]) -> int:
    parser = Parser("info", __doc__)
    parser.add_argument("files", type=str, nargs="+")
    failures = 0
    for name in parser.parse_args(arguments).files:
        try:
            print(name, *_lines(Path(name)), sep="\n  ")
        except (ValueError, OSError, ImportError) as error:
            failures += 1
            print(f"torchcs: error: {error}", file=sys.stderr)
    return int(failures > 0)
