"""Operators made of operators: adjoints, products, sums, multiples and stacks."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import broadcast, each, like, squared
from .base import LinearOperator, Shape
from .probes import example
from .spectrum import Spectrum


def _output_shape(A: LinearOperator, shape: Shape | None) -> Shape | None:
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
        super().__init__(
            _output_shape(B.H, middle),
            _output_shape(A, middle),
            ndim=axes - B.odim + B.ndim,
            odim=axes - A.ndim + A.odim,
        )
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
            (part.ishape or ishape, _output_shape(part, part.ishape or ishape)) for part in (A, B)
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
            double = torch.float64 if isinstance(factor, numbers.Real) else torch.complex128
            factor = torch.tensor(factor, dtype=double)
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


class Stack(Composite):
    """[A; B; ...]: see `stack`."""

    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        ishapes = {tuple(A.ishape) for A in operators if A.ishape is not None}
        if len(ishapes) > 1 or (not ishapes and len({A.ndim for A in operators}) > 1):
            raise ValueError(f"stack needs operators of one input shape, got {list(operators)}")
        ishape, ndim = next(iter(ishapes), None), operators[0].ndim
        shapes: list[Any] = [_output_shape(A, ishape) for A in operators]
        oshape = None if ishape is None else (sum(map(math.prod, shapes)),)
        super().__init__(ishape, oshape, ndim=ndim, odim=ndim + 1)
        for place, A in enumerate(operators):
            self.add_module(str(place), A)

    @property
    def operators(self) -> list[Any]:
        return list(self._modules.values())

    def _join(self, outputs: list[Tensor], shapes: list[Any], kept: Shape) -> Tensor:
        batch = broadcast(*(y.shape[: -len(s)] for y, s in zip(outputs, shapes)))
        parts = [
            y.expand(*batch, *s).reshape(*batch, math.prod(s) // math.prod(kept), *kept)
            for y, s in zip(outputs, shapes)
        ]
        return torch.cat(parts, -self.odim)

    def _layout(self, x: Tensor) -> tuple[list[Any], Shape]:
        """Each part's output shape, and the trailing axes that the stack leaves as they are."""
        kept = () if self.ishape else tuple(x.shape[-self.ndim :])
        shape = self.ishape or kept
        return self.cached(shape, lambda: [_output_shape(A, shape) for A in self.operators]), kept

    def forward(self, x: Tensor) -> Tensor:
        return self._join([A.run(x, adjoint=False) for A in self.operators], *self._layout(x))

    def adjoint(self, y: Tensor) -> Tensor:
        shapes, kept = self._layout(y)
        pieces = y.split([math.prod(shape) // math.prod(kept) for shape in shapes], -self.odim)
        results = [
            A.run(piece.reshape(*y.shape[: -self.odim], *shape), adjoint=True)
            for A, piece, shape in zip(self.operators, pieces, shapes)
        ]
        return sum(results[1:], results[0])

    def spectrum(self, x: Tensor) -> Spectrum | None:
        spectra = [A.spectrum(x) for A in self.operators]
        if None in spectra:
            return None
        widest = min(spectra, key=lambda spectrum: spectrum.tight)
        if not all(widest.shares_basis(spectrum) for spectrum in spectra):
            return None
        return replace(widest, values=sum(spectrum.values for spectrum in spectra))

    def sampled(self) -> Tensor | None:
        masks = [A.sampled() for A in self.operators]
        some = next((mask for mask in masks if mask is not None), None)
        if some is None or self.ishape is None:
            return None
        filled = [some.new_ones(()) if mask is None else mask for mask in masks]
        return self._join(filled, *self._layout(some))


def stack(operators: Sequence[LinearOperator]) -> LinearOperator:
    """Apply several operators to one input: x -> [A x; B x; ...].

    If one of them has a fixed input shape, the outputs are flattened and joined into a vector.
    Analysis operators of any size are joined band by band, to `(..., bands, *signal)`.

    Examples:
        >>> cs.stack([cs.Wavelet(), cs.Gradient()])(torch.ones(8, 8)).shape
        torch.Size([3, 8, 8])
    """
    if len(operators) == 0:
        raise ValueError("operators is empty: stack needs at least one")
    for A in operators:
        checks.instance("each of operators", A, LinearOperator, "cs.Gradient()")
    return Stack(operators)
