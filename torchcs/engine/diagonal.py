"""A problem along the eigenvectors of A^H A, where least squares is a division."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from .._tensors import divide, each, root
from ..operators.spectrum import Spectrum


@dataclass(frozen=True, kw_only=True)
class Diagonal(Spectrum):
    """A spectrum with values for each item, and the data in its coordinates."""

    fitted: Tensor  # the least-squares image
    counted: Tensor  # the weight of each coordinate's error in ||A x - y||^2
    ease: tuple[Tensor, Tensor]  # 1 / values, huge where that is zero; and it times counted^(1/2)

    @classmethod
    def of(cls, spectrum: Spectrum, backprojection: Tensor, gain: Tensor) -> Self:
        data = spectrum.to(backprojection)
        values = spectrum.values * each(gain**-2, data)
        # Directions that are measured below the rounding error count as not measured.
        values = values * (values > 100 * torch.finfo(values.dtype).eps)
        inverse = divide(1.0, values)
        counted, ease = values * spectrum.counts, torch.where(values > 0, inverse, 1e24)
        return cls(
            values, spectrum.to, spectrum.back, spectrum.name, spectrum.counts,
            fitted=data * inverse, counted=counted, ease=(ease, ease * root(counted)),
        )  # fmt: skip

    def regularised(self, v: Tensor, mu: Tensor) -> Tensor:
        """argmin ||A x - y||^2 + mu ||x - v||^2."""
        c = self.to(v)
        return v + self.back((self.fitted - c) * divide(self.values, self.values + each(mu, c)))

    def resolvent(self, r: Tensor, mu: Tensor) -> Tensor:
        """(A^H A + mu)^-1 r."""
        c = self.to(r)
        return (r - self.back(c * (self.values / (self.values + each(mu, c))))) / each(mu, r)
