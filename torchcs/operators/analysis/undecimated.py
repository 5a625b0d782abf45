"""The shift-invariant wavelet frame."""

import itertools
import math

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import last_axes, like
from ..base import LinearOperator
from ..spectrum import Spectrum
from .wavelet_paths import filter_pair


class UndecimatedWavelet(LinearOperator):
    """The periodic wavelet transform without subsampling: a shift-invariant Parseval frame.

    The bands are those of `pywt.swtn(..., trim_approx=True, norm=True)`: the approximation, then
    the details from coarse to fine.

    Args:
        name: an orthogonal wavelet, by its PyWavelets name.
        levels: the depth of the decomposition.
        ndim: how many trailing axes are transformed, 1 to 3.

    Shapes: `(..., *shape)` to `(..., 1 + levels * (2^ndim - 1), *shape)`, for any `shape`.

    Examples:
        >>> cs.UndecimatedWavelet("haar", levels=2)(torch.rand(5, 7)).shape
        torch.Size([7, 5, 7])
    """

    def __init__(self, name: str = "haar", levels: int = 3, ndim: int = 2) -> None:
        super().__init__(ndim=checks.integer("ndim", ndim, 1, 3), odim=ndim + 1)
        if name == "dirac":
            raise ValueError("name must be a wavelet's; for the Dirac basis use cs.Identity()")
        filter_pair(name)
        self.name, self.levels = name, checks.integer("levels", levels, 1, 32)
        self.bands = 1 + levels * (2**ndim - 1)

    def _responses(self, x: Tensor) -> Tensor:
        """Each band's frequency response; for a real `x`, on the half that `rfftn` keeps."""
        shape = x.shape[-self.ndim :]

        def compute() -> Tensor:
            pair = torch.from_numpy(filter_pair(self.name)).to(torch.complex128) / math.sqrt(2)
            delays = torch.arange(pair.shape[1]) - (pair.shape[1] // 2 - 1)
            low = torch.ones(shape, dtype=pair.dtype)
            bands: list[Tensor] = []
            for level in range(self.levels):
                turns = [delays[:, None] * 2**level * torch.arange(n) % n for n in shape]
                axes = [
                    pair @ torch.exp(2j * math.pi / n * t.double()) for t, n in zip(turns, shape)
                ]
                products = [
                    low * math.prod(torch.meshgrid(*one, indexing="ij"))
                    for one in itertools.product(*axes)
                ]
                low, bands = products[0], products[1:] + bands
            responses = torch.stack([low, *bands])
            return like(
                responses if x.is_complex() else responses[..., : shape[-1] // 2 + 1], x
            ).to(x.device)

        return self.cached((shape, x.dtype, x.device), compute)

    def _filter(self, x: Tensor, adjoint: bool) -> Tensor:
        axes, fft = last_axes(self.ndim), torch.fft
        there, back = (fft.fftn, fft.ifftn) if x.is_complex() else (fft.rfftn, fft.irfftn)
        frequencies, responses = there(x, dim=axes), self._responses(x)
        if adjoint:
            frequencies = (responses.conj() * frequencies).sum(-self.odim)
        else:
            frequencies = responses * frequencies.unsqueeze(-self.odim)
        return back(frequencies, s=x.shape[-self.ndim :], dim=axes)

    def forward(self, x: Tensor) -> Tensor:
        return self._filter(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._filter(y, adjoint=True)

    def spectrum(self, x: Tensor) -> Spectrum:
        return Spectrum(1.0)
