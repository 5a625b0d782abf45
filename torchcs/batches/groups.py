"""Scans from different files as one batch, each item with its own mask, maps or trajectory."""

import functools
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks as checks
from .._tensors import broadcast
from ..engine.result import Result, mapped
from ..instruments.base import Scan
from ..operators.base import Shape
from ..operators.core import LinearMap
from .ledger import fingerprint

_OF_ANY_MODULE = {*vars(nn.Module()), "_cache"}


def batch_of(scan: Scan) -> Shape:
    return broadcast(scan.y.shape[: -scan.A.odim], scan.A.batch_shape)


def kind_of(scan: Scan) -> Any:
    """What scans must have in common to be merged."""
    y, A = scan.y, scan.A
    level = scan.sigma if isinstance(scan.sigma, str) else None
    return y.shape[-A.odim :], y.dtype, scan.domain, level, A.cached("kind", lambda: _kind(A))


def _kind(part: Any) -> Any:
    """All of an operator but the values that may differ between items."""
    if isinstance(part, nn.Module):
        own = getattr(part, "per_item", {})
        tensors: dict[str, Any] = part._parameters | part._buffers
        tails = {
            name: (_tail(tensors[name], axes), tensors[name].dtype) for name, axes in own.items()
        }
        plain = {name: v for name, v in vars(part).items() if name not in _OF_ANY_MODULE}
        return type(part), _kind(plain | tensors | tails | part._modules)
    if isinstance(part, (dict, tuple, list)):
        return tuple(map(_kind, sorted(part.items()) if isinstance(part, dict) else part))
    if isinstance(part, Tensor):
        return fingerprint(part)
    return part if isinstance(part, (int, float, str, torch.dtype)) else _Itself(part)


class _Itself:
    """Equal only for the same object: what it holds cannot be compared."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __eq__(self, other: Any) -> bool:
        return isinstance(other, _Itself) and self.value is other.value

    def __hash__(self) -> int:
        return id(self.value)


def _tail(values: Tensor, axes: int) -> Shape:
    """The shape of one item's own part."""
    return (*[1] * axes, *values.shape)[values.ndim :]


def _joined(tensors: list[Tensor], batches: list[Shape], axes: int) -> Tensor:
    tail = _tail(tensors[0], axes)
    flat = [v.expand((*batch, *tail)).reshape(-1, *tail) for v, batch in zip(tensors, batches)]
    return flat[0] if len(flat) == 1 else torch.cat(flat)


def _operator(parts: list[Any], batches: list[Shape]) -> Any:
    first = parts[0]
    if not isinstance(first, LinearMap) or (
        all(A is first for A in parts) and not first.batch_shape
    ):
        return first
    tensors = {}
    for name, axes in first.per_item.items():
        own = [getattr(A, name) for A in parts]
        if own[0].ndim > axes or not all(torch.equal(own[0], values) for values in own[1:]):
            tensors[name] = _joined(own, batches, axes)
    children = {
        name: _operator([A._modules[name] for A in parts], batches) for name in first._modules
    }
    if not tensors and children == first._modules:
        return first
    joint = first.replace(**tensors)
    joint._modules, joint._bound = children, first._bound
    return joint


def merged(scans: list[Scan]) -> tuple[Tensor, Any, Any]:
    """The measurements, operator and noise levels of scans of one kind, as a flat batch."""
    batches, first = list(map(batch_of, scans)), scans[0]
    y, sigma = _joined([scan.y for scan in scans], batches, first.A.odim), first.sigma
    if not isinstance(sigma, str) and any(
        isinstance(scan.sigma, Tensor) or scan.sigma is not sigma for scan in scans
    ):
        levels = (checks.nonnegative("sigma", scan.sigma).double() for scan in scans)
        sigma = torch.cat([checks.per_item("sigma", *p).flatten() for p in zip(levels, batches)])
    return y, _operator([scan.A for scan in scans], batches), sigma


def parted(result: Result, scans: list[Scan]) -> list[Result]:
    """The result of each scan that was `merged`."""
    results, end = [], 0
    for batch in map(batch_of, scans):
        part = slice(end, end := end + torch.Size(batch).numel())
        results.append(mapped(result, functools.partial(_part, part, batch)))
    return results


def _part(part: slice, batch: Shape, values: Tensor) -> Tensor:
    return values[part].reshape((*batch, *values.shape[1:]))
