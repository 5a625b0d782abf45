"""A linear map and its adjoint. `base.LinearOperator` adds the algebra."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from .. import _checks as checks
from .._precision import full_precision
from .._tensors import Module, broadcast, constant, has_values, tracked, transformed
from .function import LinearFunction
from .spectrum import Spectrum

T = TypeVar("T")
Shape = tuple[int, ...]


class LinearMap(Module):
    """What one operator does on its own: shapes, checks, derivatives, batches and its cache."""

    _bound: float | None = None  # of A^H A, if whoever made the operator knows a close one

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
        """The result of `engine.analysis.dual_ascent`, if there is a fused kernel for it."""
        return None

    def _clipped(self, x: Tensor, weights: Tensor, levels: Tensor) -> Tensor | None:
        """The result of `engine.analysis.clipped`, if there is a fused kernel for it."""
        return None

    def _balancer(self) -> Any:
        """A filter on the outputs that damps what is measured many times over, if there is one."""
        return None

    def _excerpt(self, y: Tensor) -> tuple[Tensor, Any] | None:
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
        shapes += [part.batch_shape for part in self.children() if isinstance(part, LinearMap)]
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

    def __call__(self, x: Any) -> Any:
        # Asked for the operator of an image's shape, as a network's `sensing` is, it is its own.
        if isinstance(x, tuple) and x and all(type(n) is int for n in x):
            if (
                self.ishape is not None
                and x != self.ishape[-len(x) :]
                and x[-self.ndim :] != self.ishape
            ):
                raise ValueError(f"{type(self).__name__} measures {self.ishape}, not {tuple(x)}")
            return self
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
        parts = self.modules() if self._modules else (self,)
        groups = [group for part in parts for group in (part._parameters, part._buffers)]
        return [values for group in groups for values in group.values() if values is not None]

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
        part._bound = None if tensors else self._bound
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
        part._bound = self._bound
        for name, child in self._modules.items():
            if isinstance(child, LinearMap):
                part._modules[name] = child.take(batch, index)
        return part

    def normal(self, x: Tensor) -> Tensor:
        """A^H A x, behind `gram`. Override it where there is a shorter way."""
        return self.run(self.run(x, adjoint=False), adjoint=True)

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
