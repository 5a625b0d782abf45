"""Multi-coil Cartesian MRI."""

from typing import Any

import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import last_axes, like
from ..base import LinearOperator
from .fourier import centring_ramps, check_centring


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

    Examples:
        >>> maps = cs.phantoms.coil_maps((32, 32), 4)
        >>> A = cs.SENSE(cs.masks.cartesian((32, 32), 0.5, seed=0), maps)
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

    def _factors(self, x: Tensor) -> tuple[Tensor, ...]:
        """Maps and mask with the FFT's shifts and scale folded in, and their conjugates."""

        def compute() -> tuple[Tensor, ...]:
            before, after = centring_ramps(x, self.spatial) if self.centered else (1 + 0j, 1 + 0j)
            mask = (
                like(self.mask, x).unsqueeze(-self.odim) / x.shape[-self.spatial :].numel() ** 0.5
            )
            maps, mask = (like(self.maps, x) * before).contiguous(), (mask * after).contiguous()
            return maps, mask, maps.conj_physical(), mask.conj_physical()

        return self.cached(x.dtype.to_real(), compute)

    def _to_kspace(self, x: Tensor, maps: Tensor) -> Tensor:
        images = maps * x.unsqueeze(-self.odim)
        images = images.sum(-self.odim - 1) if self.sets else images
        return torch.fft.fftn(images, dim=last_axes(self.spatial))

    def _from_kspace(self, y: Tensor, conjugate_maps: Tensor) -> Tensor:
        images = torch.fft.ifftn(y, dim=last_axes(self.spatial), norm="forward")
        images = images.unsqueeze(-self.odim - 1) if self.sets else images
        products = torch.view_as_real(conjugate_maps * images)  # summed as pairs of real numbers
        return torch.view_as_complex(products.sum(-self.odim - 1))

    def forward(self, x: Tensor) -> Tensor:
        maps, mask, _, _ = self._factors(x)
        return mask * self._to_kspace(x, maps)

    def adjoint(self, y: Tensor) -> Tensor:
        _, _, conjugate_maps, conjugate_mask = self._factors(y)
        return self._from_kspace(conjugate_mask * y, conjugate_maps)

    def normal(self, x: Tensor) -> Tensor:
        maps, mask, conjugate_maps, conjugate_mask = self._factors(x)
        power = self.cached(("power", mask.dtype), lambda: mask * conjugate_mask)
        return self._from_kspace(power * self._to_kspace(x, maps), conjugate_maps)

    def sampled(self) -> Tensor:
        return (self.mask != 0).unsqueeze(-self.odim)
