"""Orthonormal wavelet bases, and dictionaries of them."""

from collections.abc import Sequence

import torch
from torch import Tensor, nn

from ... import _checks as checks
from ..._tensors import like, on_cpu
from ..base import LinearOperator
from ..spectrum import Spectrum
from .wavelet_paths import (
    ascend_on_kernels,
    filter_pair,
    on_kernels,
    on_tensors,
    tile_matrices,
    tile_places,
)

DB1_TO_DB8 = tuple(f"db{order}" for order in range(1, 9))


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

    def _tiles(self, x: Tensor, adjoint: bool) -> Tensor:
        pairs = [torch.as_tensor(taps, dtype=x.dtype, device=x.device) for taps in self._taps]
        if self.changes is not None:
            pairs = [pair + like(change, x) for pair, change in zip(pairs, self.changes)]
        return tile_matrices(pairs, adjoint)

    def _on_tensors(self, x: Tensor, adjoint: bool) -> Tensor:
        axis, count = -self.ndim - 1, len(self._taps)
        if not adjoint:
            x = x.unsqueeze(axis).expand(*x.shape[: -self.ndim], len(self.bases), *[-1] * self.ndim)
        if count:
            tiles = self.cached((x.dtype, x.device, adjoint), lambda: self._tiles(x, adjoint))

            def places(n: int) -> tuple[Tensor, Tensor]:
                return self.cached((n, x.device, adjoint), lambda: tile_places(n, tiles, adjoint))

            wavelets, dirac = x.split([count, len(self.bases) - count], axis)
            x = on_tensors(wavelets, tiles, places, self.levels, self.ndim, adjoint)
            x = torch.cat([x, dirac], axis) if self.dirac else x
        return x.sum(axis) if adjoint else x.contiguous()

    def _transform(self, x: Tensor, adjoint: bool) -> Tensor:
        if x.is_complex():
            return torch.complex(*self._transform(torch.stack([x.real, x.imag]), adjoint))
        if self.changes is None and on_cpu(x):
            return on_kernels(x, self.bases, self.levels, self.ndim, adjoint)
        return self._on_tensors(x, adjoint)

    def forward(self, x: Tensor) -> Tensor:
        return self._transform(x * len(self.bases) ** -0.5, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._transform(y, adjoint=True) * len(self.bases) ** -0.5

    def _ascend(
        self, x: Tensor, dual: Tensor, bound: Tensor, relaxation: float
    ) -> tuple[Tensor, Tensor] | None:
        # A subclass may have changed the transform.
        if (
            type(self) not in (WaveletDictionary, Wavelet)
            or self.learn
            or not on_cpu(x, dual, bound)
        ):
            return None
        scale = len(self.bases) ** -0.5
        dual, descent = ascend_on_kernels(
            scale * x, dual, bound, relaxation, self.bases, self.levels, self.ndim
        )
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
