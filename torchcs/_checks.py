"""Argument checks that name the argument, what it got and what it needs."""

import importlib
import math
import numbers
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _memory
from ._tensors import readable


def tensor(name: str, value: Any) -> Tensor:
    """Return a tensor unchanged; convert an array, a number or a list of them."""
    if isinstance(value, Tensor):
        return value
    if isinstance(value, np.ndarray) and value.dtype.kind in "biufc":
        value = np.array(value, dtype=value.dtype.newbyteorder("="), order="C")
    try:
        return torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be a tensor or array, got {type(value).__name__}") from None


def signal(name: str, value: Any) -> Tensor:
    """Return floating-point or complex data, in single precision at least."""
    data = tensor(name, value)
    if not (data.is_floating_point() or data.is_complex()):
        raise TypeError(
            f"{name} must be floating point or complex, got {data.dtype}; convert it with .float()"
        )
    return data.to(torch.promote_types(data.dtype, torch.float32))


def finite(name: str, data: Tensor) -> Tensor:
    """Refuse NaN and infinity."""
    # The sum is many times quicker, and is finite in the usual case.
    if readable(data) and not data.detach().sum().isfinite() and not data.isfinite().all():
        count = int((~torch.isfinite(data)).sum())
        raise ValueError(f"{name} must be finite, got {count} NaN or infinite values")
    return data


def coefficients(name: str, value: Any, ndim: int) -> Tensor:
    """Return an operator's mask, matrix or kernel: finite, not all zero, `ndim` axes or more."""
    data = tensor(name, value)
    if data.ndim < ndim:
        raise ValueError(f"{name} needs at least {ndim} axes, got shape {tuple(data.shape)}")
    if not (data.is_floating_point() or data.is_complex() or data.dtype == torch.bool):
        data = data.float()
    finite(name, data)
    if data.numel() == 0 or (readable(data) and not (data != 0).flatten(-ndim).any(-1).all()):
        raise ValueError(f"{name} is empty: it needs at least one nonzero entry for every item")
    return data


def integer(name: str, value: Any, least: int = 1, most: int | None = None) -> int:
    """Return a whole number within the given bounds."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < least or (most is not None and int(value) > most):
        wanted = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be {wanted}, got {value}")
    return int(value)


def positive(name: str, value: Any, *, zero: bool = False, most: float = math.inf) -> float:
    """Return a finite number above zero (or zero, if allowed) and at most `most`."""
    if isinstance(value, Tensor) and value.numel() == 1:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if not (math.isfinite(number) and (number >= 0 if zero else number > 0) and number <= most):
        wanted = "zero or positive" if zero else "positive"
        wanted += " and finite" if math.isinf(most) else f" and at most {most:g}"
        raise ValueError(f"{name} must be {wanted}, got {value}")
    return number


def nonnegative(name: str, value: Any) -> Tensor:
    """Return a level such as sigma or a radius, one number or one per item, as a tensor."""
    if isinstance(value, numbers.Real):
        return torch.tensor(positive(name, value, zero=True), dtype=torch.float64)
    levels = tensor(name, value)
    if levels.is_complex():
        raise TypeError(f"{name} must be real, got {levels.dtype}")
    if readable(finite(name, levels)) and (levels < 0).any():
        raise ValueError(f"{name} must be zero or positive, got {float(levels.min()):g}")
    return levels if levels.is_floating_point() else levels.double()


def per_item(name: str, values: Tensor, batch: Sequence[int]) -> Tensor:
    """Expand one value, or one per item, to the batch shape."""
    try:
        return values.expand(tuple(batch))
    except RuntimeError:
        raise ValueError(
            f"{name} must be one number or one per item, shape {tuple(batch)}; "
            f"got shape {tuple(values.shape)}"
        ) from None


def shape(name: str, value: Any, ndim: int | None = None) -> tuple[int, ...]:
    """Return a tuple of positive sizes; one number stands for one axis."""
    sizes = (value,) if isinstance(value, numbers.Integral) else value
    if not isinstance(sizes, Sequence) or not sizes:
        raise TypeError(f"{name} must be a tuple of sizes, got {value!r}")
    if ndim is not None and len(sizes) != ndim:
        raise ValueError(f"{name} must have {ndim} axes, got {tuple(sizes)}")
    return tuple(integer(f"each size in {name}", size) for size in sizes)


def count(ratio: float, total: int) -> int:
    """Return how many of `total` samples `ratio` asks for."""
    samples = round(positive("ratio", ratio, most=1) * total)
    if samples == 0:
        raise ValueError(f"ratio={ratio} of {total} samples leaves none; raise ratio or shape")
    return samples


def choice(name: str, value: Any, options: Sequence[Any]) -> Any:
    """Refuse a value that is not among the options."""
    if value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}; got {value!r}")
    return value


def instance(name: str, value: Any, kind: type, example: str) -> None:
    """Refuse an object of the wrong kind."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be a {kind.__name__}, such as {example}; got {got}")


def fits_in_memory(what: str, size: int, alternative: str) -> None:
    """Refuse, before allocating it, something of `size` bytes that needs over half the memory."""
    if size > 2**24 and size > (memory := _memory.allowed()) / 2:
        raise ValueError(
            f"{what} would take {size / 1e9:,.1f} GB, over half of the {memory / 1e9:.1f} GB of "
            f"memory that this process may use; {alternative}"
        )


def optional(module: str, extra: str) -> ModuleType:
    """Import a module that comes with one of our extras."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs the package {module.split('.')[0]}: "
            f"run pip install '.[{extra}]' in the torchcs checkout"
        ) from error
