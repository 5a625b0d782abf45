"""The linear operator."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from .. import _checks as checks
from .._tensors import Module, broadcast, constant, full_precision, has_values, tracked, transformed
from .function import LinearFunction
from .spectrum import Spectrum

T = TypeVar("T")
Shape = tuple[int, ...]


class LinearOperator(Module):
    """A linear map A from `(..., *ishape)` to `(..., *oshape)`; leading axes are batch.

    Write `forward` and `adjoint`, so that <A x, y> = <x, A^H y>, and check them with `dottest`.
    Call `A(x)` and `A.H(y)`, which add checks and derivatives. A tensor assigned to an attribute
    becomes a buffer, and receives a gradient if it requires one.

    Args:
        ishape, oshape: the shapes of one input and one output. Left out, any size is taken.
        ndim, odim: for an operator of any size, how many trailing axes are one input and output.

    Attributes:
        bands: for an operator of any size that adds an axis, the length of that axis.
        per_item: the tensors that may differ between batch items, each with the number of its
            axes that are not batch.

    Examples:
        >>> class EveryOther(cs.LinearOperator):
        ...     def __init__(self, n):
        ...         super().__init__(ishape=(2 * n,), oshape=(n,))
        ...     def forward(self, x):
        ...         return x[..., ::2]
        ...     def adjoint(self, y):
        ...         return torch.stack([y, 0 * y], -1).flatten(-2)
        >>> cs.dottest(EveryOther(4)) < 1e-10
        True
    """

    def __init__(
        self,
        ishape: Sequence[int] | None = None,
        oshape: Sequence[int] | None = None,
        *,
        ndim: int = 2,
        odim: int | None = None,
    ) -> None:
        super().__init__()
        self.ishape: Any = None if ishape is None else checks.shape("ishape", ishape)
        self.oshape: Any = None if oshape is None else checks.shape("oshape", oshape)
        self._axes = (checks.integer("ndim", ndim), odim)
        self._cache: dict[Hashable, tuple[Any, Any]] = {}
        self.bands: int | None = None
        self.per_item: dict[str, int] = {}

    def forward(self, x: Tensor) -> Tensor:
        """A x, for any leading axes."""
        raise NotImplementedError(f"{type(self).__name__} needs a forward method")

    def adjoint(self, y: Tensor) -> Tensor:
        """A^H y, for any leading axes."""
        raise NotImplementedError(f"{type(self).__name__} needs an adjoint method")

    def spectrum(self, x: Tensor) -> Spectrum | None:
        """The eigendecomposition of A^H A on signals of the size and type of `x`, if it is cheap.

        For a real `x` that is the real part of A^H A. With `None`, solvers iterate instead.
        """
        return None

    def envelope(self, x: Tensor) -> Spectrum | None:
        """A spectrum that is at least A^H A and close to it, for step sizes and preconditioners."""
        return self.spectrum(x)

    def first_guess(self, y: Tensor) -> Tensor | None:
        """A quick linear estimate of x, if there is a much better one than A^H y / ||A||^2."""
        return None

    def sampled(self) -> Tensor | None:
        """Which outputs are measured, if some are only placeholders: a mask that broadcasts."""
        return None

    def _ascend(
        self, x: Tensor, dual: Tensor, bound: Tensor, relaxation: float
    ) -> tuple[Tensor, Tensor] | None:
        """The result of `solvers.analysis.dual_ascent`, if there is a fused kernel for it."""
        return None

    def _excerpt(self, y: Tensor) -> "tuple[Tensor, LinearOperator] | None":
        """For a large problem that separates, a part to estimate the noise on."""
        return None

    @property
    def ndim(self) -> int:
        """How many trailing axes make one input."""
        return self._axes[0] if self.ishape is None else len(self.ishape)

    @property
    def odim(self) -> int:
        """How many trailing axes make one output."""
        return (self._axes[1] or self.ndim) if self.oshape is None else len(self.oshape)

    @property
    def batch_shape(self) -> Shape:
        """The leading axes over which the operator itself differs; `()` if it is shared."""
        shapes = [
            getattr(self, name).shape[: -axes or None] for name, axes in self.per_item.items()
        ]
        shapes += [part.batch_shape for part in self.children() if isinstance(part, LinearOperator)]
        return broadcast(*shapes) if any(shapes) else ()

    @property
    def measurements(self) -> int | Tensor:
        """How many numbers are measured: a tensor if the sampling differs between items."""
        if self.oshape is None:
            raise ValueError(f"{type(self).__name__} takes any size, so it has no fixed count")
        sampled = self.sampled()
        if sampled is None:
            return math.prod(self.oshape)
        full = sampled.expand(*sampled.shape[: -self.odim], *self.oshape)
        counts = full.flatten(-self.odim).sum(-1)
        return int(counts) if counts.ndim == 0 and has_values(counts) else counts

    def __call__(self, x: Tensor) -> Tensor:
        return self.run(self.check(x, adjoint=False), adjoint=False)

    def check(self, x: Any, adjoint: bool, name: str | None = None) -> Tensor:
        """Return `x` as a tensor that this operator, or its adjoint, can take."""
        name = name or ("y" if adjoint else "x")
        x = checks.signal(name, x)
        shape, axes = (self.oshape, self.odim) if adjoint else (self.ishape, self.ndim)
        owner, batch = type(self).__name__, self.batch_shape
        if x.ndim < axes or (shape is not None and tuple(x.shape[-axes:]) != tuple(shape)):
            wanted = f"at least {axes} axes" if shape is None else f"trailing axes {tuple(shape)}"
            raise ValueError(f"{name} has shape {tuple(x.shape)}, but {owner} needs {wanted}")
        if any(a != b and 1 not in (a, b) for a, b in zip(x.shape[:-axes][::-1], batch[::-1])):
            raise ValueError(
                f"{name} has batch shape {tuple(x.shape[:-axes])}, but {owner} needs {batch}"
            )
        if adjoint and shape is None and self.bands is not None and x.shape[-axes] != self.bands:
            raise ValueError(
                f"{name} has shape {tuple(x.shape)}, but {owner} needs {self.bands} bands "
                f"on axis {-axes}"
            )
        for own in self.tensors():
            if own.device != x.device and own.ndim:
                raise ValueError(
                    f"{name} is on device {x.device}, but {owner} is on {own.device}; "
                    "move one with .to()"
                )
        return x

    def run(self, x: Tensor, adjoint: bool) -> Tensor:
        """Apply A or A^H without checks, differentiably."""
        with full_precision(x):
            wanted = tracked(x) or transformed()
            # The Function knows the derivative in x only. Our own tensors need plain autograd.
            if wanted and not self.learning and not torch.compiler.is_compiling():
                return LinearFunction.apply(x, self, adjoint)
            return self.adjoint(x) if adjoint else self.forward(x)

    def tensors(self) -> list[Tensor]:
        """The operator's own tensors, with those of its parts."""
        return [
            values
            for module in (self.modules() if self._modules else (self,))
            for group in (module._parameters, module._buffers)
            for values in group.values()
            if values is not None
        ]

    @property
    def learning(self) -> bool:
        """Whether a derivative is being taken with respect to the operator's own tensors."""
        own = self.tensors()
        if torch.compiler.is_compiling():
            return torch.is_grad_enabled() and any(values.requires_grad for values in own)
        return tracked(*own) or any(map(torch._C._functorch.is_functorch_wrapped_tensor, own))

    def cached(self, key: Hashable, compute: Callable[[], T]) -> T:
        """`compute()`, remembered until one of the operator's tensors changes."""
        own = self.tensors()
        if self.learning or transformed() or not all(map(has_values, own)):
            return compute()
        stamp = self._stamp()
        entry = self._cache.get(key)
        if entry is None or entry[0] != stamp:
            with constant():
                entry = self._cache[key] = (stamp, compute())
        return entry[1]

    def _stamp(self) -> list[tuple[int, int, int]]:
        return [
            (id(x), x.data_ptr(), 0 if x.is_inference() else x._version) for x in self.tensors()
        ]

    def replace(self, **tensors: Tensor) -> Self:
        """A copy with some tensors swapped for others of the same signal axes: new masks, say."""
        part = copy.copy(self)
        part._parameters = {k: v for k, v in self._parameters.items() if k not in tensors}
        part._buffers, part._modules = {**self._buffers, **tensors}, dict(self._modules)
        return part

    def take(self, batch: Shape, index: Tensor | slice) -> Self:
        """The operator for the items `index` of the flattened batch of shape `batch`."""
        if not self.batch_shape:
            return self
        taken = {}
        for name, axes in self.per_item.items():
            values = getattr(self, name)
            if values.ndim > axes:
                own = values.shape[values.ndim - axes :]
                taken[name] = values.expand(*batch, *own).reshape(-1, *own)[index]
        part = self.replace(**taken)
        for name, child in self._modules.items():
            if isinstance(child, LinearOperator):
                part._modules[name] = child.take(batch, index)
        return part

    def keep(self, kept: Tensor) -> "LinearOperator":
        """The operator that measures only where `kept`, a boolean output, is true."""
        from .algebra import Subset

        return Subset(self, kept)

    def norm(self, shape: Sequence[int] | None = None) -> Tensor:
        """The largest singular value, of shape `batch_shape`.

        It is exact where the operator has a spectrum, else within about 1% by Lanczos iteration.
        An operator of any size needs the `shape` of an input.
        """
        from .probes import example, largest_eigenvalue

        return largest_eigenvalue(self, example(self, shape)).sqrt()

    @property
    def H(self) -> "LinearOperator":
        """The adjoint A^H."""
        from .algebra import Adjoint

        return Adjoint(self)

    @property
    def gram(self) -> "LinearOperator":
        """A^H A."""
        from .algebra import Gram

        return Gram(self)

    def normal(self, x: Tensor) -> Tensor:
        """A^H A x, behind `gram`. Override it where there is a shorter way."""
        return self.run(self.run(x, adjoint=False), adjoint=True)

    def __matmul__(self, other: Any) -> Any:
        from .algebra import Product

        return Product(self, other) if isinstance(other, LinearOperator) else self(other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        from .algebra import Sum

        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __mul__(self, factor: complex | Tensor) -> "LinearOperator":
        from .algebra import Scaled

        return Scaled(self, factor)

    __rmul__ = __mul__
    __array_ufunc__ = None  # lets a NumPy number on the left defer to __rmul__

    def __truediv__(self, divisor: complex | Tensor) -> "LinearOperator":
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return self * -1

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other

    def __setattr__(self, name: str, value: Any) -> None:
        plain = isinstance(value, Tensor) and not isinstance(value, nn.Parameter)
        if plain and not hasattr(self, name):
            self.register_buffer(name, value)
        else:
            super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        self._cache = {}
        return super()._apply(fn, recurse)

    def _load_from_state_dict(self, *arguments: Any) -> None:
        self._cache = {}
        super()._load_from_state_dict(*arguments)

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}

    def extra_repr(self) -> str:
        return f"ndim={self.ndim}" if self.ishape is None else f"{self.ishape} -> {self.oshape}"
