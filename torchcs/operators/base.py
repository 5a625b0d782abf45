"""The linear operator and its algebra: adjoints, products, sums and multiples."""

import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import each, like, squared
from .core import LinearMap, Shape
from .probes import example, largest_eigenvalue
from .spectrum import Spectrum


class LinearOperator(LinearMap):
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

    def keep(self, kept: Tensor) -> "LinearOperator":
        """The operator that measures only where `kept`, a boolean output, is true."""
        return Subset(self, kept)

    def norm(self, shape: Sequence[int] | None = None) -> Tensor:
        """The largest singular value, of shape `batch_shape`.

        It is exact where the operator has a spectrum, else within about 1% by Lanczos iteration.
        An operator of any size needs the `shape` of an input.
        """
        return largest_eigenvalue(self, example(self, shape)).sqrt()

    @property
    def H(self) -> "LinearOperator":
        """The adjoint A^H."""
        return Adjoint(self)

    @property
    def gram(self) -> "LinearOperator":
        """A^H A."""
        return Gram(self)

    def __matmul__(self, other: Any) -> Any:
        return Product(self, other) if isinstance(other, LinearOperator) else self(other)

    def __add__(self, other: "LinearOperator") -> "LinearOperator":
        return Sum(self, other) if isinstance(other, LinearOperator) else NotImplemented

    def __mul__(self, factor: complex | Tensor) -> "LinearOperator":
        return Scaled(self, factor)

    __rmul__ = __mul__
    __array_ufunc__ = None  # lets a NumPy number on the left defer to __rmul__

    def __truediv__(self, divisor: complex | Tensor) -> "LinearOperator":
        return self * (1 / divisor)

    def __neg__(self) -> "LinearOperator":
        return self * -1

    def __sub__(self, other: "LinearOperator") -> "LinearOperator":
        return self + -other


def output_shape(A: LinearOperator, shape: Shape | None) -> Shape | None:
    """The shape that `A` gives one input of `shape`, which may have more axes than `A` uses."""
    if shape is None:
        return None
    if A.ishape is not None and A.oshape is not None and tuple(A.ishape) == tuple(shape):
        return tuple(A.oshape)
    with torch.no_grad():
        return tuple(A(example(A, shape)).shape[len(A.batch_shape) :])


class Composite(LinearOperator):
    """An operator that only calls other operators, which bring their own derivatives."""

    def run(self, x: Tensor, adjoint: bool) -> Tensor:
        return self.adjoint(x) if adjoint else self.forward(x)


class Adjoint(Composite):
    """A^H."""

    def __init__(self, A: LinearOperator) -> None:
        super().__init__(A.oshape, A.ishape, ndim=A.odim, odim=A.ndim)
        self.A = A

    def check(self, x: Any, adjoint: bool, name: str | None = None) -> Tensor:
        return self.A.check(x, not adjoint, name)

    def forward(self, x: Tensor) -> Tensor:
        return self.A.run(x, adjoint=True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.run(y, adjoint=False)

    @property
    def H(self) -> LinearOperator:
        return self.A


class Gram(Composite):
    """A^H A."""

    def __init__(self, A: LinearOperator) -> None:
        super().__init__(A.ishape, A.ishape, ndim=A.ndim)
        self.A = A

    def forward(self, x: Tensor) -> Tensor:
        return self.A.normal(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.normal(y)


class Product(Composite):
    """A B: first B, then A."""

    def __init__(self, A: LinearOperator, B: LinearOperator) -> None:
        if None not in (A.ishape, B.oshape) and tuple(B.oshape[-A.ndim :]) != tuple(A.ishape):
            raise ValueError(f"in A @ B, A needs shape {A.ishape} but B gives {B.oshape}")
        middle = max((A.ishape, B.oshape), key=lambda shape: len(shape or ()))
        axes = max(A.ndim, B.odim)
        shapes = output_shape(B.H, middle), output_shape(A, middle)
        super().__init__(*shapes, ndim=axes - B.odim + B.ndim, odim=axes - A.ndim + A.odim)
        self.A, self.B = A, B

    def forward(self, x: Tensor) -> Tensor:
        return self.A.run(self.B.run(x, adjoint=False), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.B.run(self.A.run(y, adjoint=True), adjoint=True)

    def normal(self, x: Tensor) -> Tensor:
        return self.B.run(self.A.normal(self.B.run(x, adjoint=False)), adjoint=True)

    def sampled(self) -> Tensor | None:
        return self.A.sampled()


class Sum(Composite):
    """A + B."""

    def __init__(self, A: LinearOperator, B: LinearOperator) -> None:
        ishape = A.ishape or B.ishape
        shapes = [
            (part.ishape or ishape, output_shape(part, part.ishape or ishape)) for part in (A, B)
        ]
        if shapes[0] != shapes[1] or A.odim - A.ndim != B.odim - B.ndim:
            raise ValueError(f"A + B needs operators of the same shapes, got {A} and {B}")
        super().__init__(*shapes[0], ndim=max(A.ndim, B.ndim), odim=max(A.odim, B.odim))
        self.A, self.B = A, B

    def forward(self, x: Tensor) -> Tensor:
        return self.A.run(x, adjoint=False) + self.B.run(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.run(y, adjoint=True) + self.B.run(y, adjoint=True)

    def sampled(self) -> Tensor | None:
        first, second = self.A.sampled(), self.B.sampled()
        return None if first is None or second is None else first | second


class Scaled(Composite):
    """c A, for one number c or one per item."""

    def __init__(self, A: LinearOperator, factor: complex | Tensor) -> None:
        super().__init__(A.ishape, A.oshape, ndim=A.ndim, odim=A.odim)
        if isinstance(factor, numbers.Complex):
            exact = torch.tensor(factor, dtype=torch.complex128)
            exact = exact.real.clone() if isinstance(factor, numbers.Real) else exact
            single = like(exact, torch.zeros(()))
            factor = single if single == exact else exact
        elif not isinstance(factor, Tensor):
            raise TypeError(f"an operator is scaled by a number, got {type(factor).__name__}")
        self.A = A
        self.per_item = {"factor": 0}
        self.factor = checks.finite("factor", factor)

    def _factor(self, x: Tensor, axes: int) -> Tensor:
        # A lone number stays without axes, which lets it meet tensors on any device.
        factor = like(self.factor, x)
        return factor.reshape(*factor.shape, *[1] * axes) if factor.ndim else factor

    def forward(self, x: Tensor) -> Tensor:
        return self._factor(x, self.odim) * self.A.run(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._factor(y, self.ndim).conj() * self.A.run(y, adjoint=True)

    def normal(self, x: Tensor) -> Tensor:
        return squared(self._factor(x, self.ndim)) * self.A.normal(x)

    def spectrum(self, x: Tensor) -> Spectrum | None:
        spectrum = self.A.spectrum(x)
        if spectrum is None:
            return None
        gain = squared(like(self.factor, x))
        if gain.ndim:
            probe = spectrum.to(x.new_zeros(*self.batch_shape, *x.shape[-self.ndim :]))
            return spectrum.scaled(each(gain.expand(self.batch_shape), probe))
        if spectrum.tight and not self.learning and gain.device.type == "cpu":
            return replace(spectrum, values=spectrum.values * float(gain))
        return spectrum.scaled(gain)

    def first_guess(self, y: Tensor) -> Tensor | None:
        return self.A.first_guess(y / self._factor(y, self.odim))

    def sampled(self) -> Tensor | None:
        return self.A.sampled()

    def _balancer(self) -> LinearOperator | None:
        return self.A._balancer()


class Subset(Composite):
    """A with some of its measurements set aside."""

    def __init__(self, A: LinearOperator, kept: Tensor) -> None:
        super().__init__(A.ishape, A.oshape, ndim=A.ndim, odim=A.odim)
        self.A, self.kept = A, kept
        self.per_item = {"kept": A.odim}

    def forward(self, x: Tensor) -> Tensor:
        return self.kept * self.A.run(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.run(self.kept * y, adjoint=True)

    def sampled(self) -> Tensor:
        sampled = self.A.sampled()
        return self.kept if sampled is None else self.kept & sampled

    def _balancer(self) -> LinearOperator | None:
        return self.A._balancer()
