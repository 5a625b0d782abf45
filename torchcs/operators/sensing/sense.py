"""Multi-coil Cartesian MRI."""

import functools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ... import _checks as checks
from ..._tensors import broadcast, complex_type, last_axes, like, on_cpu, real_type, squared
from ...kernels import cores
from ..base import LinearOperator
from .fourier import centring_ramps, check_centring, fft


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

    def _factors(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The phase before the FFT that centres it, and the mask with the phase after it."""

        def compute() -> tuple[Tensor, Tensor]:
            one = x.new_ones((), dtype=complex_type(x.dtype))
            before, after = centring_ramps(x, self.spatial) if self.centered else (one, one)
            return before, like(self.mask, x).unsqueeze(-self.odim) * after

        return self.cached(real_type(x.dtype), compute)

    def _to_kspace(self, x: Tensor, maps: Tensor) -> Tensor:
        images = maps * x.unsqueeze(-self.odim)
        images = images.sum(-self.odim - 1) if self.sets else images
        return fft(images, self.spatial, centered=False)

    def _from_kspace(self, y: Tensor, maps: Tensor) -> Tensor:
        images = fft(y, self.spatial, centered=False, inverse=True)
        images = images.unsqueeze(-self.odim - 1) if self.sets else images
        conjugates = self.cached(("conjugates", maps.dtype), maps.conj_physical)
        products = torch.view_as_real(conjugates * images)  # summed as pairs of real numbers
        return torch.view_as_complex(products.sum(-self.odim - 1))

    def forward(self, x: Tensor) -> Tensor:
        before, mask = self._factors(x)
        return mask * self._to_kspace(before * x, like(self.maps, x))

    def adjoint(self, y: Tensor) -> Tensor:
        before, mask = self._factors(y)
        return before.conj() * self._from_kspace(mask.conj() * y, like(self.maps, y))

    def _power(self, x: Tensor) -> Tensor:
        """|mask|^2 with DC first. Between the maps A^H A is a convolution, and needs no shifts."""
        power = squared(like(self.mask, x))
        return torch.fft.ifftshift(power, last_axes(self.spatial)) if self.centered else power

    def normal(self, x: Tensor) -> Tensor:
        if self.spatial == 2 and on_cpu(x, self.maps, self.mask):
            from ...kernels.coils import suits

            if suits(self.ishape[-2:]):
                return self._on_kernel(x.to(complex_type(x.dtype)))
        maps, power = like(self.maps, x), self.cached(("power", x.dtype), lambda: self._power(x))
        return self._from_kspace(power.unsqueeze(-self.odim) * self._to_kspace(x, maps), maps)

    def _on_kernel(self, x: Tensor) -> Tensor:
        from ...kernels.coils import Coils

        def prepare() -> Coils:
            maps = self.maps.detach().to(x.dtype).resolve_conj()
            maps = maps.reshape(-1, self.ishape[0] if self.sets else 1, *self.oshape)
            return Coils(maps.numpy(), self._power(x).reshape(-1, *self.oshape[1:]).numpy())

        shapes = self.maps.shape[: -self.ndim - 1], self.mask.shape[:-2]
        batch = broadcast(x.shape[: -self.ndim], *shapes)
        own = [np.broadcast_to(np.arange(s.numel()).reshape(s), batch) for s in shapes]
        which = np.stack(own).reshape(2, -1)
        images = x.detach().resolve_conj().expand(*batch, *self.ishape).contiguous().numpy()
        images = images.reshape(which.shape[1], -1, x.shape[-2:].numel())
        sums = self.cached(("kernel", x.dtype), prepare).normal(images, which, cores.wanted())
        return functools.reduce(torch.add, torch.from_numpy(sums).unbind(1)).reshape(
            *batch, *self.ishape
        )

    def sampled(self) -> Tensor:
        return (self.mask != 0).unsqueeze(-self.odim)
