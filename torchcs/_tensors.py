"""Tensor helpers shared by every layer."""

import contextlib
import contextvars
import itertools
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from typing import Self

import torch
from torch import Tensor, nn
from torch.autograd import forward_ad

from ._precision import full_precision

Along = int | tuple[int, int] | None  # the axes along which entries form one vector, if any
_queueing = contextvars.ContextVar("queueing", default=False)


class Module(nn.Module):
    """A module whose casts change precision only: complex tensors stay complex, real ones real."""

    def __init__(self) -> None:  # so that a class without arguments does not show torch's
        super().__init__()

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        def cast(values: Tensor) -> Tensor:
            if not values.is_complex():
                try:
                    result = fn(values)
                except TypeError:  # a device without double precision, as Apple's are
                    result = fn(values.float() if values.is_floating_point() else values)
                return result.real.contiguous() if result.is_complex() else result
            parts = torch.view_as_real(values.resolve_conj())
            result = cast(parts)
            if result is parts:
                return values
            return torch.view_as_complex(result.to(torch.promote_types(result.dtype, torch.float)))

        return super()._apply(cast, recurse)


def transformed() -> bool:
    """Whether `torch.compile` or a `torch.func` transform is tracing this call."""
    return torch.compiler.is_compiling() or torch._C._are_functorch_transforms_active()


def has_values(x: Tensor) -> bool:
    """Whether `x` can be read on the host: false on meta and fake tensors and while tracing."""
    return not (transformed() or x.is_meta or isinstance(x, torch._subclasses.FakeTensor))


def readable(x: Tensor) -> bool:
    """Whether the host may look at `x`: it has values, and they are not being `queued`."""
    return has_values(x) and (x.device.type == "cpu" or not _queueing.get())


@contextlib.contextmanager
def queued() -> Iterator[None]:
    """Work for an accelerator that never waits for it, so that a CUDA graph can capture it."""
    token = _queueing.set(True)
    try:
        yield
    finally:
        _queueing.reset(token)


def tracked(*tensors: Tensor) -> bool:
    """Whether a derivative of either mode is being taken through one of the tensors."""
    return any(
        (x.requires_grad and torch.is_grad_enabled())
        or forward_ad.unpack_dual(x).tangent is not None
        for x in tensors
    )


@contextlib.contextmanager
def constant() -> Iterator[None]:
    """Make tensors that any later mode can use, whichever mode the caller is in."""
    with torch.inference_mode(False), torch.no_grad():
        yield


def chunk(x: Tensor, on_the_cpu: int) -> int:
    """How many values a temporary may hold: what suits a CPU's cache, or keeps a GPU busy."""
    return on_the_cpu if x.device.type == "cpu" else max(on_the_cpu, 2**26)


def eigh(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """`torch.linalg.eigh`, a few thousand matrices at a time: cuSOLVER fails on many more."""
    parts = matrices.reshape(-1, *matrices.shape[-2:]).split(2**14)
    values, vectors = zip(*map(torch.linalg.eigh, parts))
    return torch.cat(values).view(matrices.shape[:-1]), torch.cat(vectors).view(matrices.shape)


def generator(seed: int | None, purpose: str) -> torch.Generator | None:
    """A local CPU generator, or the global one (`None`) without a seed.

    The purpose is mixed in, so that a matrix and noise drawn with one seed are independent.
    """
    if seed is None:
        return None
    if isinstance(seed, bool) or not hasattr(seed, "__index__"):
        raise TypeError(f"seed must be a whole number or None, got {seed!r}")
    return torch.Generator().manual_seed(zlib.crc32(f"{purpose} {int(seed)}".encode()))


def real_type(dtype: torch.dtype) -> torch.dtype:
    """`dtype.to_real()`, which `torch.compile` cannot trace."""
    return {torch.complex64: torch.float32, torch.complex128: torch.float64}.get(dtype, dtype)


def complex_type(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.complex64)


def like(values: Tensor, x: Tensor) -> Tensor:
    """`values` in the precision of `x`, complex only if it already is."""
    return values.to(complex_type(x.dtype) if values.is_complex() else real_type(x.dtype))


def restrict(values: Tensor, x: Tensor) -> Tensor:
    """`values` in the field of `x`: the real part, if `x` is real."""
    return values.real if values.is_complex() and not x.is_complex() else values


def each(values: Tensor, x: Tensor) -> Tensor:
    """One value per item, shaped to broadcast against the items of `x`."""
    return values.reshape(*values.shape, *[1] * (x.ndim - values.ndim))


def as_real(x: Tensor) -> Tensor:
    """A complex `x` as pairs of real numbers along a new last axis, which are quicker to use."""
    return torch.view_as_real(x.resolve_conj()) if x.is_complex() else x


def scaled(x: Tensor, factors: Tensor) -> Tensor:
    """Each item of `x` times its own real factor."""
    parts = as_real(x)
    product = parts * each(factors, parts)
    return torch.view_as_complex(product) if x.is_complex() else product


def broadcast(*shapes: Sequence[int]) -> tuple[int, ...]:
    """`torch.broadcast_shapes`, whose first call spends a second on importing SymPy."""
    columns = itertools.zip_longest(*(shape[::-1] for shape in shapes), fillvalue=1)
    sizes = [{n for n in column if n != 1} or {1} for column in columns]
    if any(len(size) > 1 for size in sizes):
        raise ValueError(f"batch shapes {', '.join(str(tuple(s)) for s in shapes)} do not match")
    return tuple(size.pop() for size in sizes[::-1])


def last_axes(ndim: int) -> tuple[int, ...]:
    """The indices of the last `ndim` axes."""
    return tuple(range(-ndim, 0))


def squared(x: Tensor) -> Tensor:
    """|x|^2, smooth at zero."""
    return torch.addcmul(x.real * x.real, x.imag, x.imag) if x.is_complex() else x * x


def root(x: Tensor) -> Tensor:
    """The square root, with gradient zero instead of infinity at zero."""
    if not x.requires_grad:
        return x.sqrt()
    inside = x > 0
    return torch.where(inside, x, 1).sqrt() * inside


def divide(a: Tensor | float, b: Tensor) -> Tensor:
    """a / b where b is positive, else zero; the gradient is finite too."""
    b = nn.functional.threshold(b, torch.finfo(b.dtype).tiny ** 0.75, torch.inf)
    return a * b.reciprocal() if isinstance(a, Tensor) and a.is_complex() else a / b


def dot(a: Tensor, b: Tensor) -> Tensor:
    """Re <a, b> for each item of `(batch, ...)`."""
    if a.is_complex() and b.is_complex():
        a, b = as_real(a), as_real(b)
    return (a.real * b.real).flatten(1).sum(1)


def norm(x: Tensor) -> Tensor:
    """The l2 norm of each item of `(batch, ...)`."""
    if x.device.type == "cpu":  # where the library's is slow, and loses digits
        return root(dot(x, x))
    return torch.linalg.vector_norm(x, dim=last_axes(x.ndim - 1))


def magnitude(x: Tensor, axis: Along = None) -> Tensor:
    """|x| entry by entry, or the l2 norm along `axis`, which is kept."""
    if axis is not None:
        return root(squared(x).sum(axis, keepdim=True))
    return root(squared(x)) if x.is_complex() else x.abs()


def matvec(matrix: Tensor, x: Tensor) -> Tensor:
    """`(..., m, n)` times `(..., n)`, in the precision of `x`; either may be complex."""
    matrix = like(matrix, x)
    if x.is_complex() and not matrix.is_complex():
        return torch.complex(matvec(matrix, x.real), matvec(matrix, x.imag))
    x = x.to(matrix.dtype)
    with full_precision(x):
        if matrix.ndim == 2:
            return x @ matrix.mT
        if x.ndim == matrix.ndim:  # broadcasting over x's extra axis would copy the matrices
            return (x.movedim(0, -2) @ matrix.mT).movedim(-2, 0)
        return (x.unsqueeze(-2) @ matrix.mT).squeeze(-2)


def on_cpu(*tensors: Tensor) -> bool:
    """Whether a compiled kernel may replace the tensor path: plain CPU data, and no derivative."""
    return (
        all(x.device.type == "cpu" and has_values(x) and x.numel() > 0 for x in tensors)
        and not tracked(*tensors)
        and os.environ.get("TORCHCS_KERNELS") != "0"
    )


def mix(a: Tensor, b: Tensor, weight: Tensor | float) -> Tensor:
    """a + weight (b - a) for one number `weight`, in one pass."""
    result = as_real(a).lerp(as_real(b), weight)  # type: ignore[arg-type]
    return torch.view_as_complex(result) if a.is_complex() else result
