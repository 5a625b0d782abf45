"""Several operators on one input."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import broadcast
from .base import Composite, LinearOperator, Shape, output_shape
from .spectrum import Spectrum


class Stack(Composite):
    """[A; B; ...]: see `stack`."""

    def __init__(self, operators: Sequence[LinearOperator]) -> None:
        ishapes = {tuple(A.ishape) for A in operators if A.ishape is not None}
        if len(ishapes) > 1 or (not ishapes and len({A.ndim for A in operators}) > 1):
            raise ValueError(f"stack needs operators of one input shape, got {list(operators)}")
        ishape, ndim = next(iter(ishapes), None), operators[0].ndim
        shapes: list[Any] = [output_shape(A, ishape) for A in operators]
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
        return self.cached(shape, lambda: [output_shape(A, shape) for A in self.operators]), kept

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
