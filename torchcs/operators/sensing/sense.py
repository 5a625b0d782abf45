"""Multi-coil Cartesian MRI."""

from typing import Any

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import last_axes, like, squared
from ..base import LinearOperator
from .fourier import check_centring, fft


class SENSE(LinearOperator):
    """Each coil's zero-filled k-space: y[c] = mask * F (maps[c] * x).

    Args:
        mask: `(..., *shape)`, as for `Fourier`.
        maps: the coil sensitivities, `(..., coils, *shape)`. Leading axes, here or in `mask`, give
            each batch item its own.
        ndim: 2 for slices, 3 for volumes.
        centered: as for `Fourier`.
        sets: `maps` is `(..., sets, coils, *shape)` and x has one image per set, as ESPIRiT needs
            where the object folds over: y[c] = mask * F sum_s maps[s, c] * x[s].

    Shapes: `(..., [sets,] *shape)` to complex `(..., coils, *shape)`.

    Example:
        >>> A = cs.SENSE(cs.masks.cartesian((32, 32), 0.5, seed=0), cs.phantoms.coil_maps((32, 32), 4))
        >>> A(torch.rand(32, 32)).shape
        torch.Size([4, 32, 32])
    """

    def __init__(
        self, mask: Any, maps: Any, ndim: int = 2, centered: bool = True, sets: bool = False
    ) -> None:
        mask = checks.coefficients("mask", mask, checks.integer("ndim", ndim))
        maps = checks.coefficients("maps", maps, ndim + 1 + sets)
        shape, item = maps.shape[-ndim:], maps.shape[-ndim - 1 - sets :]
        if mask.shape[-ndim:] != shape:
            raise ValueError(
                f"mask has shape {tuple(mask.shape)} and maps {tuple(maps.shape)}; their last "
                f"{ndim} axes must agree, with the coils before them"
            )
        if mask.device != maps.device:
            raise ValueError(f"mask is on device {mask.device}, but maps is on {maps.device}")
        check_centring(mask, ndim, centered)
        super().__init__((*item[:sets], *shape), item[sets:])
        self.mask, self.maps, self.centered, self.sets = mask, maps, centered, sets
        self.spatial, self.per_item = ndim, {"mask": ndim, "maps": len(item)}

    def _to_coils(self, x: Tensor) -> Tensor:
        images = like(self.maps, x) * x.unsqueeze(-self.odim)
        return images.sum(-self.odim - 1) if self.sets else images

    def _from_coils(self, images: Tensor) -> Tensor:
        conjugate = self.cached(images.dtype, lambda: like(self.maps, images).conj_physical())
        return (conjugate * (images.unsqueeze(-self.odim - 1) if self.sets else images)).sum(
            -self.odim
        )

    def _mask(self, x: Tensor) -> Tensor:
        return like(self.mask, x).unsqueeze(-self.odim)

    def forward(self, x: Tensor) -> Tensor:
        return self._mask(x) * fft(self._to_coils(x), self.spatial, self.centered)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._from_coils(
            fft(self._mask(y).conj() * y, self.spatial, self.centered, inverse=True)
        )

    def normal(self, x: Tensor) -> Tensor:
        axes = last_axes(self.spatial)

        def power() -> Tensor:  # between the maps this is a convolution, which needs no shifts
            values = (
                squared(self._mask(x)).to(x.dtype.to_complex())
                / self.mask.shape[-self.spatial :].numel()
            )
            return torch.fft.ifftshift(values, axes) if self.centered else values

        frequencies = torch.fft.fftn(self._to_coils(x), dim=axes) * self.cached(
            ("power", x.dtype), power
        )
        return self._from_coils(torch.fft.ifftn(frequencies, dim=axes, norm="forward"))

    def sampled(self) -> Tensor:
        return (self.mask != 0).unsqueeze(-self.odim)
