"""Stored examples: batches of them, their operators, and what their images are compared with."""

import warnings
from collections import defaultdict
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import default_collate

from .._tensors import magnitude
from ..calibration.centre import resized
from ..calibration.whitening import mixed
from ..io.descriptions import arguments_of
from ..operators.base import LinearOperator
from ..operators.joint import Joint, image_axes
from ..operators.sensing.fourier import Fourier, fft
from ..operators.sensing.sense import SENSE

Batch = dict[str, Any]
Measured = tuple[Tensor, LinearOperator, Any]  # y, A and sigma
_KNOWN = {"y", "x", "sigma"}


def single(x: Tensor) -> Tensor:
    """In the precision that networks train in."""
    lower = {torch.float64: torch.float32, torch.complex128: torch.complex64}
    return x.to(lower.get(x.dtype, x.dtype))


def collate(examples: list[Batch]) -> Batch | list[Batch]:
    """One batch; or several, if the examples differ in shape or bring their own operators."""
    alike: dict[Any, list[Batch]] = defaultdict(list)
    for example in examples:
        kinds = ((name, v.shape, v.dtype) if name != "A" else id(v) for name, v in example.items())
        alike[frozenset(kinds)].append(example)
    batches = []
    for group in alike.values():
        own = {"A": group[0]["A"]} if "A" in group[0] else {}
        batches.append(default_collate([{k: e[k] for k in e if k != "A"} for e in group]) | own)
    return batches[0] if len(batches) == 1 else batches


def _fitted(values: Tensor, axes: int, depth: int | None = None) -> Tensor:
    """`(batch, ..., *axes)` with no unit axes in between; or with `depth` axes there."""
    if values.ndim <= axes:
        return values.reshape(
            len(values), *[1] * (axes + (depth or 0) + 1 - values.ndim), *values.shape[1:]
        )
    between = [n for n in values.shape[1 : values.ndim - axes] if n > 1]
    between = [1] * ((depth or 0) - len(between)) + between
    return values.reshape(len(values), *between, *values.shape[values.ndim - axes :])


def stored(batch: Batch, A: LinearOperator, sigma: Any) -> tuple[Tensor, LinearOperator, Any]:
    """The measurements, with the operator and the noise level that their own arrays give."""
    y = _fitted(batch["y"], A.odim)
    depth = y.ndim - 1 - A.odim
    own = {name: _fitted(batch[name], n, depth) for name, n in A.per_item.items() if name in batch}
    if unused := sorted(batch.keys() - own.keys() - _KNOWN) if "A" not in batch else []:
        warnings.warn(
            f"the stored {', '.join(unused)} is not used: {type(A).__name__} takes "
            f"{', '.join(A.per_item) or 'nothing'} from an example",
            stacklevel=2,
        )
    if "mask" in own and own["mask"].ndim <= y.ndim and 1 in own["mask"].shape[depth + 1 :]:
        own["mask"] = own["mask"].expand(
            *own["mask"].shape[: depth + 1], *y.shape[-A.per_item["mask"] :]
        )
    if y.shape[depth + 1 :] == A.oshape:
        A = A.replace(**own) if own else A
    else:
        A = _remade(A, own, batch)
    return y, A, _fitted(batch["sigma"], 0, depth) if "sigma" in batch else sigma


def _remade(A: LinearOperator, own: dict[str, Tensor], batch: Batch) -> LinearOperator:
    """An operator like `A`, for an example of another size."""
    try:
        arguments = arguments_of(A, type(A)) if own else {}
    except AttributeError:  # a user's class that does not keep its arguments
        arguments = {}
    if "shape" in arguments and (like := batch.get("x", own.get("maps"))) is not None:
        arguments["shape"] = like.shape[-len(arguments["shape"]) :]
    kind: Any = type(A)
    return kind(**arguments | own) if arguments else A


def _remasked(A: Any, change: Callable[[Tensor], Tensor]) -> LinearOperator:
    if isinstance(A, Joint):
        (A := A.replace()).A = _remasked(A.A, change)
        return A
    return A.replace(mask=change(A.mask))


def thinned(A: LinearOperator, kept: Tensor) -> LinearOperator:
    """`A.keep(kept)`, as an operator of the same kind where `kept` is a mask of its own kind."""
    inner = A.A if isinstance(A, Joint) else A
    if type(inner) is SENSE and kept.ndim >= inner.odim and kept.shape[-inner.odim] == 1:
        return _remasked(A, kept.squeeze(-inner.odim).mul)
    return _remasked(A, kept.mul) if type(inner) is Fourier else A.keep(kept.expand(A.oshape))


def compared(estimate: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """The estimate as the batch's image `x` shows things, and that image.

    A stored image that is real and nonnegative is a magnitude, and may be a central crop.
    """
    x = batch["x"]
    if "y" not in batch:
        return estimate, x
    if "unmixing" in batch and (A := batch.get("A")) is not None:
        axes = image_axes(A) - isinstance(A, Joint)
        coils = fft(_remasked(A, torch.ones_like)(estimate), axes, inverse=True)
        estimate = magnitude(mixed(batch["unmixing"][0], coils, -axes - 1), -axes - 1)
        estimate = estimate.squeeze(-axes - 1)
    axes = min(x.ndim, estimate.ndim) - 1
    if axes > 1 and all(1 < n <= m for n, m in zip(x.shape[-2:], estimate.shape[-2:])):
        estimate = resized(estimate, x.shape[-axes if "A" in batch else -2 :])
    if x.squeeze().shape != estimate.squeeze().shape:
        raise ValueError(
            f"the stored x has shape {tuple(x.shape[1:])}, but the network's image has "
            f"{tuple(estimate.shape[1:])}"
        )
    magnitudes = estimate.is_complex() and not x.is_complex() and bool((x >= 0).all())
    return estimate.abs() if magnitudes else estimate, x.reshape(estimate.shape)
