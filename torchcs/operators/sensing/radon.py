"""Parallel-beam tomography."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _checks as checks
from ..._tensors import like, on_cpu, restrict
from ...kernels import cores
from ..base import LinearOperator

_CHUNK = 2**22  # samples along rays that the tensor path holds at once


class Radon(LinearOperator):
    """Line integrals along parallel rays, laid out and sampled as by `skimage.transform.radon`.

    The adjoint is exact. `fbp` is filtered back-projection.

    Args:
        shape: `(H, W)`.
        angles: in degrees, or how many to spread evenly over 180.
        circle: the detector is only as wide as the image's shorter side. Otherwise it spans the
            diagonal, as scikit-image's does with `circle=False`.
        center: where the axis of rotation meets the detector, in pixels from the middle of its
            first; `detectors // 2` by default. The axis passes through pixel `(H // 2, W // 2)`.
        detectors: how many there are, if not as `circle` says.

    Shapes: `(..., H, W)` to `(..., detectors, angles)`.

    Examples:
        >>> cs.Radon((2, 2), [0.0], circle=True)(torch.tensor([[1.0, 2.0], [3.0, 4.0]])).flatten()
        tensor([4., 6.])
    """

    def __init__(
        self,
        shape: Sequence[int],
        angles: Any,
        circle: bool = False,
        center: float | None = None,
        detectors: int | None = None,
    ) -> None:
        shape = checks.shape("shape", shape, 2)
        if isinstance(angles, int):
            angles = torch.arange(checks.integer("angles", angles)) * (180 / angles)
        angles = checks.finite("angles", checks.tensor("angles", angles))
        if angles.ndim != 1 or len(angles) == 0 or angles.is_complex():
            raise ValueError(
                f"angles must be a count or a list of degrees, got shape {tuple(angles.shape)}"
            )
        self._length = min(shape) if circle else math.ceil(math.sqrt(2) * max(shape))  # of a ray
        self.detectors = detectors = checks.integer("detectors", detectors or self._length)
        middle = detectors // 2 if center is None else center
        self.center = checks.positive("center", middle, zero=True, most=detectors - 1)
        super().__init__(shape, (detectors, len(angles)))
        self.angles, self.circle = angles if angles.is_floating_point() else angles.float(), circle

    def _samples(self, x: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Chunks of angles, with each bilinear corner's places in the padded image and weights."""
        (height, width), (detectors, count) = self.ishape, self.oshape
        offsets = torch.arange(self._length, dtype=x.dtype, device=x.device) - self._length // 2
        rays = torch.arange(detectors, dtype=x.dtype, device=x.device) - self.center
        at_once = max(_CHUNK // (len(x) * detectors * self._length), 1)
        for views in (slice(start, start + at_once) for start in range(0, count, at_once)):
            angles = like(self.angles[views], x).deg2rad()[:, None]
            cos, sin, across = angles.cos(), angles.sin(), rays[:, None, None]
            row = (height // 2 + 1 - sin * across + cos * offsets).clamp(0, height + 1)
            column = (width // 2 + 1 + cos * across + sin * offsets).clamp(0, width + 1)
            i, j = row.detach().floor(), column.detach().floor()
            corner = i.long() * (width + 3) + j.long()
            for down, vertical in enumerate((1 - row + i, row - i)):
                for right, horizontal in enumerate((1 - column + j, column - j)):
                    places = corner + down * (width + 3) + right
                    yield views, places.flatten(), vertical * horizontal

    def _geometry(self) -> tuple[Any, float, int]:
        return self.angles.detach().double().deg2rad().numpy(), self.center, self._length

    def forward(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(*self.forward(torch.stack([x.real, x.imag])))
        images = x.reshape(-1, *self.ishape)
        if on_cpu(images, self.angles):
            from ...kernels.radon import project

            values, threads = images.detach().resolve_neg().numpy(), cores.wanted()
            y = torch.from_numpy(project(values, self._geometry(), self.oshape[0], threads))
        else:
            padded = F.pad(images, (1, 2, 1, 2)).flatten(1)
            parts = [
                (padded.index_select(1, p).unflatten(1, w.shape) * w).sum(3)
                for _, p, w in self._samples(images)
            ]
            chunks = [torch.stack(parts[i : i + 4]).sum(0) for i in range(0, len(parts), 4)]
            y = torch.cat(chunks, 2)
        return y.reshape(*x.shape[:-2], *self.oshape)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.is_complex():
            return torch.complex(*self.adjoint(torch.stack([y.real, y.imag])))
        sinograms, (height, width) = y.reshape(-1, *self.oshape), self.ishape
        if on_cpu(sinograms, self.angles):
            from ...kernels.radon import back_project

            values = sinograms.detach().resolve_neg().contiguous().numpy()
            x = torch.from_numpy(
                back_project(values, self._geometry(), self.ishape, cores.wanted())
            )
        else:
            x = y.new_zeros(len(sinograms), (height + 3) * (width + 3))
            for views, places, weights in self._samples(sinograms):
                x = x.index_add(1, places, (sinograms[:, :, views, None] * weights).flatten(1))
            x = x.unflatten(1, (height + 3, width + 3))[:, 1:-2, 1:-2]
        return x.reshape(*y.shape[:-2], *self.ishape)

    def fbp(self, y: Any) -> Tensor:
        """Ramp-filtered back-projection, with each view weighted by its share of the angles."""
        y = self.check(y, adjoint=True)
        return self.H(_filtered(y, _ramp(y)) * self._shares(y))

    def _shares(self, y: Tensor) -> Tensor:
        """Half of the gap on either side of each view; pi in all. Opposite views are one."""
        folded, order = (like(self.angles, y) % 180).sort()
        gaps = folded.diff(append=folded[:1] + 180)
        # A wedge that was never scanned belongs to no view.
        widest = gaps.topk(min(2, len(gaps))).values[-1]
        gaps = torch.where(gaps > 4 * widest, widest, gaps) + 1e-6
        shares = (gaps + gaps.roll(1))[order.argsort()]
        return shares * (math.pi / shares.sum())

    def first_guess(self, y: Tensor) -> Tensor:
        return self.fbp(y)

    def _balancer(self) -> LinearOperator:
        return _Balancer(self.oshape, self.oshape[1] / (math.pi * max(self.ishape)))


class _Balancer(LinearOperator):
    """The root of the ramp, flat from the frequency `knee` on, where views no longer overlap."""

    def __init__(self, shape: Sequence[int], knee: float) -> None:
        super().__init__(shape, shape)
        self.knee = min(knee, 0.25)

    def forward(self, x: Tensor) -> Tensor:
        return _filtered(x, (_ramp(x) / self.knee).clamp(max=1).sqrt())

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)


def _ramp(y: Tensor) -> Tensor:
    """|frequency|, as sampled in space (Kak and Slaney 1988), which gets the mean right."""
    size = max(64, 2 ** math.ceil(math.log2(2 * y.shape[-2])))
    distance = torch.fft.fftfreq(size, 1 / size, dtype=y.real.dtype, device=y.device).abs().round()
    odd = -(distance % 2) / (math.pi * distance.clamp(min=1)) ** 2
    return torch.fft.fft(torch.where(distance == 0, 0.25, odd)).real


def _filtered(y: Tensor, response: Tensor) -> Tensor:
    filtered = torch.fft.ifft(torch.fft.fft(y, len(response), -2) * response[:, None], dim=-2)
    return restrict(filtered[..., : y.shape[-2], :], y)
