"""The eigendecomposition of A^H A, for operators that know theirs."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .._tensors import last_axes, like, matvec, restrict


def _unchanged(x: Tensor) -> Tensor:
    return x


@dataclass(frozen=True)
class Spectrum:
    """A^H A x = back(values * to(x)), on real or on complex signals.

    This is how an operator tells solvers what they can do in closed form: regularised least
    squares, and the projections on the noise ball and on the null space.

    Attributes:
        values: the eigenvalues, which broadcast against `to(x)`. A plain float says that A^H A
            is that multiple of the identity: a tight frame.
        to: the coordinates of `x` along orthonormal eigenvectors. Those of the null space may be
            left out.
        back: the signal that has the given coordinates.
        name: two spectra with the same name, other than `""`, have the same complete basis.
        counts: how many coordinates each entry stands for (a real FFT keeps half of them).

    Examples:
        >>> A = cs.Fourier(cs.masks.radial((8, 8), 3))
        >>> x = torch.randn(8, 8, dtype=torch.complex64)
        >>> s = A.spectrum(x)
        >>> torch.allclose(s.back(s.values * s.to(x)), A.gram(x), atol=1e-5)
        True
    """

    values: Tensor | float
    to: Callable[[Tensor], Tensor] = _unchanged
    back: Callable[[Tensor], Tensor] = _unchanged
    name: str = ""
    counts: Tensor | float = 1.0

    @property
    def tight(self) -> bool:
        """Whether A^H A is a multiple of the identity."""
        return isinstance(self.values, float)

    def shares_basis(self, other: "Spectrum | None") -> bool:
        """Whether `other.values` apply to our coordinates."""
        return other is not None and (other.tight or other.name == self.name != "")

    def scaled(self, factor: Tensor | float) -> "Spectrum":
        """The spectrum of `factor` A^H A."""
        return replace(self, values=self.values * factor)


def fourier_spectrum(values: Tensor, x: Tensor, ndim: int) -> Spectrum:
    """The spectrum of a convolution whose eigenvalues, DC first, are `values`."""
    axes, name = last_axes(ndim), f"fourier{ndim}"
    size = x.shape[-ndim:]
    values = like(values, x)
    if x.is_complex():
        to = functools.partial(torch.fft.fftn, dim=axes, norm="ortho")
        return Spectrum(
            values, to, functools.partial(torch.fft.ifftn, dim=axes, norm="ortho"), name
        )
    # In a real image a frequency and its mirror are one unknown, so they share their eigenvalue.
    values = (values + values.flip(axes).roll((1,) * ndim, axes)) / 2
    frequency = torch.arange(size[-1] // 2 + 1, device=x.device)
    return Spectrum(
        values[..., : len(frequency)].contiguous(),
        functools.partial(torch.fft.rfftn, dim=axes, norm="ortho"),
        functools.partial(torch.fft.irfftn, s=size, dim=axes, norm="ortho"),
        name,
        like(1 + (2 * frequency % size[-1] != 0), x),
    )


def factorise(matrix: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvalues and eigenvectors (rows) of M^H M on signals like `x`, without the kernel."""
    matrix = like(matrix, x)
    precision = torch.finfo(matrix.dtype).eps
    if matrix.is_complex() and not x.is_complex():
        matrix = torch.cat([matrix.real, matrix.imag], -2)
    if matrix.shape[-2] > 0.75 * matrix.shape[-1] or matrix.device.type == "mps":
        _, singular, rows = torch.linalg.svd(matrix, full_matrices=False)
        return singular**2 * (singular > 30 * precision * singular[..., :1]), rows
    # A wide matrix: the small Gram matrix in double precision is several times faster than an SVD.
    wide = matrix.to(torch.promote_types(matrix.dtype, torch.float64))
    values, vectors = torch.linalg.eigh(wide @ wide.mH)
    kept = values > max((30 * precision) ** 2, 1e-13) * values[..., -1:]
    rows = (vectors * (kept * torch.where(kept, values, 1).rsqrt()).unsqueeze(-2)).mH @ wide
    return like(values * kept, x), like(rows, x)


def dense_spectrum(values: Tensor, rows: Tensor, shape: tuple[int, ...]) -> Spectrum:
    """The spectrum that `factorise` found, for signals of `shape`."""
    return Spectrum(
        values,
        lambda x: matvec(rows, x.flatten(-len(shape))),
        lambda c: restrict(matvec(rows.mH, c), c).unflatten(-1, shape),
    )
