"""Orthonormal wavelet bases, and dictionaries of them."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ... import _checks as checks
from ..._precision import full_precision
from ..._tensors import has_values, like, on_cpu, tracked
from ..base import LinearOperator
from ..spectrum import Spectrum
from .wavelet_paths import Level, ascend_on_kernels, filter_pair, on_kernels, on_tensors

DB1_TO_DB8 = tuple(f"db{order}" for order in range(1, 9))


def _negated(bound: Any) -> Tensor:
    """Kept with the bound, which serves for many steps."""
    if not has_values(bound):
        return -bound
    if not hasattr(bound, "_negated"):
        bound._negated = -bound
    return bound._negated


class WaveletDictionary(LinearOperator):
    """Several wavelet bases side by side, over sqrt(q): a Parseval frame, Psi^H Psi = I.

    Args:
        names: the q orthogonal wavelets, by their PyWavelets names.
        levels: the depth of each decomposition.
        ndim: how many trailing axes are transformed, 1 to 3.
        dirac: adds the signal itself as the last basis, for objects on an empty background.
        learn: makes the filters parameters. Once trained they need not be orthonormal.

    Shapes: `(..., *shape)` to `(..., q, *shape)`, for any `shape`, real or complex.

    Examples:
        >>> cs.WaveletDictionary()(torch.rand(3, 20, 30)).shape
        torch.Size([3, 8, 20, 30])
    """

    def __init__(
        self,
        names: Sequence[str] = DB1_TO_DB8,
        levels: int = 4,
        ndim: int = 2,
        dirac: bool = False,
        learn: bool = False,
    ) -> None:
        super().__init__(ndim=checks.integer("ndim", ndim, 1, 3), odim=ndim + 1)
        self.names = (names,) if isinstance(names, str) else tuple(names)
        if "dirac" in self.names:
            raise ValueError("names takes wavelets only; for the Dirac basis pass dirac=True")
        self.bases, self.dirac, self.learn = self.names + ("dirac",) * dirac, dirac, learn
        if not self.bases:
            raise ValueError("names is empty: it needs at least one wavelet, such as 'db4'")
        self.levels, self.bands = checks.integer("levels", levels, 1, 32), len(self.bases)
        self._taps = [filter_pair(name).tolist() for name in self.names]
        # Changes to the named filters, so that an untrained operator is exact in any precision.
        changes = [nn.Parameter(torch.zeros(2, len(low))) for low, _ in self._taps]
        self.changes = nn.ParameterList(changes) if learn else None

    def _filters(self, x: Tensor) -> Tensor:
        """`(wavelets, 2, taps)`, the shorter ones centred among zeros."""
        pairs = [torch.tensor(taps, dtype=x.dtype, device=x.device) for taps in self._taps]
        if self.changes is not None:
            pairs = [pair + like(change, x) for pair, change in zip(pairs, self.changes)]
        longest = max(pair.shape[1] for pair in pairs)
        return torch.stack([F.pad(pair, [(longest - pair.shape[1]) // 2] * 2) for pair in pairs])

    def _on_tensors(self, x: Tensor, adjoint: bool, own: bool = False) -> Tensor:
        axis, count, kind = -self.ndim - 1, len(self._taps), (x.dtype, x.device)
        if not count:
            return x.squeeze(axis).clone() if adjoint else x.unsqueeze(axis).clone()
        taps = self.cached(kind, lambda: self._filters(x))
        made: dict[int, Level] = {}

        def level(n: int) -> Level:
            if n not in made:
                made[n] = self.cached((n, adjoint, *kind), lambda: Level(taps, n, adjoint))
            return made[n]

        given = x.narrow(axis, 0, count) if adjoint else x
        result = on_tensors(given, level, self.levels, self.ndim, adjoint, own)
        if not self.dirac:
            return result
        return (
            result + x.select(axis, -1) if adjoint else torch.cat([result, x.unsqueeze(axis)], axis)
        )

    def _transform(self, x: Tensor, adjoint: bool, own: bool = False, scale: float = 1) -> Tensor:
        if x.is_complex():
            parts = torch.stack([x.real, x.imag])
            return torch.complex(*self._transform(parts, adjoint, True, scale))
        if self.changes is None and on_cpu(x):
            return on_kernels(x, self.bases, self.levels, self.ndim, adjoint, scale)
        if scale == 1:
            return self._on_tensors(x, adjoint, own)
        return (
            scale * self._on_tensors(x, True, own)
            if adjoint
            else self._on_tensors(scale * x, False)
        )

    def forward(self, x: Tensor) -> Tensor:
        return self._transform(x, adjoint=False, scale=len(self.bases) ** -0.5)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(y, adjoint=True, scale=len(self.bases) ** -0.5)

    def _ascend(
        self, x: Tensor, dual: Tensor, bound: Tensor, relaxation: float
    ) -> tuple[Tensor, Tensor] | None:
        if type(self) not in (WaveletDictionary, Wavelet):  # a subclass may change the transform
            return None
        scale = len(self.bases) ** -0.5
        if not self.learn and on_cpu(x, dual, bound):
            dual, descent = ascend_on_kernels(
                scale * x, dual, bound, relaxation, self.bases, self.levels, self.ndim
            )
        elif self.bands is None or x.is_complex() or self.learning or tracked(x, dual, bound):
            return None
        else:  # the same operations as for any operator, with fewer passes over memory
            with full_precision(x):
                u = dual.add(self._transform(x, False), alpha=scale).clamp_(_negated(bound), bound)
                relaxed = dual.lerp(u, relaxation)
                dual, descent = relaxed, self._transform(u.lerp_(dual, -1.0), True, own=True)
        return dual, scale * descent

    def envelope(self, x: Tensor) -> Spectrum:
        # Learned filters stay near orthonormal ones, and learned steps absorb the difference.
        return Spectrum(1.0)

    def spectrum(self, x: Tensor) -> Spectrum | None:
        return Spectrum(1.0) if self.changes is None else None

    def extra_repr(self) -> str:
        return f"{', '.join(self.bases)}, levels={self.levels}, ndim={self.ndim}"


class Wavelet(WaveletDictionary):
    """An orthonormal, periodic wavelet transform: W^H W = W W^H = I.

    Where 2^levels divides the size, this is PyWavelets' "periodization" in the layout of
    `pywt.coeffs_to_array`. Elsewhere the last sample of an odd band passes that level untouched.

    Args:
        name: an orthogonal wavelet, by its PyWavelets name.
        levels: the depth of the decomposition.
        ndim: how many trailing axes are transformed, 1 to 3.
        learn: makes the filters parameters. Once trained they need not be orthonormal.

    Shapes: `(..., *shape)` to `(..., *shape)`, for any `shape`, real or complex.

    Examples:
        >>> cs.Wavelet("haar", levels=2, ndim=1)(torch.ones(4)).round().abs()
        tensor([2., 0., 0., 0.])
    """

    def __init__(
        self, name: str = "db8", levels: int = 4, ndim: int = 2, learn: bool = False
    ) -> None:
        super().__init__((name,), levels, ndim, learn=learn)
        self.name, self._axes, self.bands = name, (ndim, ndim), None

    def forward(self, x: Tensor) -> Tensor:
        return self._transform(x, adjoint=False).squeeze(-self.ndim - 1)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(y.unsqueeze(-self.ndim - 1), adjoint=True)
