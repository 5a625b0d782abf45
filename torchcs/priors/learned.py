"""Priors with parameters, for unrolled networks."""

from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from .. import _checks as checks
from .._tensors import Along, divide, each, like, magnitude
from .base import Prior, Scale
from .phase import smooth_phase
from .potentials import Laplace


class LearnedShrinkage(Laplace):
    """A shrinkage curve: the gain on a coefficient as a function of its size over the threshold.

    It starts as the soft threshold, plus a learned piecewise-linear correction.

    Args:
        knots: how many knots the correction has, spread evenly in s / (2 + s) for relative size s.

    Examples:
        >>> net = cs.ADMM(cs.LearnedShrinkage(), cs.WaveletDictionary()).unroll(5)
    """

    def __init__(self, knots: int = 16) -> None:
        super().__init__()
        self.knots = checks.integer("knots", knots, 2)
        self.correction = nn.Parameter(torch.zeros(knots))

    def proximal(self, z: Tensor, strength: Tensor, unit: Tensor, axis: Along) -> Tensor:
        size = magnitude(z, axis)
        place = (self.knots - 1) * divide(size, size + 2 * each(strength / unit, z))
        knot = place.detach().long().clamp(0, self.knots - 2)
        heights = like(self.correction, z)
        left, right = (
            h.index_select(0, knot.flatten()).view_as(knot) for h in (heights[:-1], heights[1:])
        )
        return super().proximal(z, strength, unit, axis) + z * left.lerp(right, place - knot)


class _Memory(NamedTuple):
    features: Tensor
    image: Tensor  # the last output
    phase: Tensor | None


class ConvPrior(Prior):
    """A small residual convolutional denoiser for the last two axes, to be trained by unrolling.

    It works at half resolution, and sees the image, what the data step changed, the noise level and
    the features of the step before. Having no biases, it does not depend on the image's scale.

    Args:
        channels: the width of the features.
        blocks: how many residual blocks of two convolutions.
        complex_images: takes complex images too. Their smooth phase is taken out and put back.
        carry: passes the features on to the next step.

    Examples:
        >>> net = cs.ADMM(cs.ConvPrior(channels=16)).unroll(4)
        >>> A = cs.Inpainting(cs.masks.random((20, 20), 0.5, seed=0))
        >>> net(A(torch.rand(20, 20)), A).requires_grad
        True
    """

    def __init__(
        self, channels: int = 48, blocks: int = 1, complex_images: bool = False, carry: bool = True
    ) -> None:
        super().__init__()
        self.channels = checks.integer("channels", channels)
        self.blocks = checks.integer("blocks", blocks)
        self.complex_images, self.carry = complex_images, carry
        self.steps = 20
        parts = 8 if complex_images else 4
        self.first = nn.Conv2d(2 * parts + 1, channels, 1, bias=False)
        self.hidden = nn.ModuleList(
            nn.Conv2d(channels, channels, 3, padding=1, bias=False) for _ in range(2 * blocks)
        )
        self.last = nn.Conv2d(channels, parts, 1, bias=False)
        # Near the identity, which a deep unrolling needs. So are the blocks after the first, which
        # lets a trained prior start a deeper one.
        with torch.no_grad():
            for layer in (self.last, *self.hidden[3::2]):
                layer.weight *= 0.05

    def _as_complex(self) -> "ConvPrior":
        """A prior for complex images that does to the real part what this one does to an image."""
        twin = ConvPrior(self.channels, self.blocks, complex_images=True, carry=self.carry)
        twin.hidden = self.hidden
        with torch.no_grad():
            twin.first.weight *= 0.1
            twin.first.weight[:, [*range(4), *range(8, 12), 16]] = self.first.weight
            twin.last.weight[:4] = self.last.weight
        return twin

    def level(self, magnitudes: Tensor, sigma: Tensor, index: int) -> Tensor:
        return (sigma**2 + 0.02**2).sqrt()

    def shrink(
        self, z: Tensor, level: Tensor, scale: Scale, axis: Along, memory: Any
    ) -> tuple[Tensor, Any]:
        if z.ndim < 3:
            raise ValueError(
                f"ConvPrior needs images, but one signal has shape {tuple(z.shape[1:])}"
            )
        if z.is_complex() and not self.complex_images:
            raise ValueError(
                "this network takes real images, but the problem is complex: give it "
                "domain='real', or train one with ConvPrior(complex_images=True)"
            )
        phase = memory.phase if memory else _smooth_phase(z)
        change = z - memory.image if memory else torch.zeros_like(z)
        detail = self._channels(z, phase)
        # Without the local mean the input is far better conditioned.
        detail = detail - F.avg_pool2d(
            self._mean(detail), 3, 1, 1, count_include_pad=False
        ).repeat_interleave(4, 1)
        noise = each(level, z).expand(*z.shape[:-2], 1, 1).reshape(-1, 1, 1, 1)
        inputs = torch.cat(
            [detail, 4 * self._channels(change, phase), noise.expand_as(detail[:, :1])], 1
        )

        features = self.first(inputs.to(self.first.weight.dtype, memory_format=torch.channels_last))
        if memory and self.carry:
            features = features + memory.features.flatten(0, 1)
        for inner, outer in zip(self.hidden[::2], self.hidden[1::2]):  # type: ignore[arg-type]
            features = features + outer(F.relu(inner(features)))
        correction = F.pixel_shuffle(like(self.last(features), z).contiguous(), 2)[
            ..., : z.shape[-2], : z.shape[-1]
        ]

        if phase is None:
            image = z + correction[:, 0].reshape(z.shape)
        else:
            image = z + phase * torch.complex(*correction.unbind(1)).reshape(z.shape)
        return image, _Memory(features.unflatten(0, (len(z), -1)), image, phase)

    def _channels(self, x: Tensor, phase: Tensor | None) -> Tensor:
        """`(batch, ..., H, W)` as `(images, 4 or 8, H / 2, W / 2)`."""
        x = x if phase is None else x * phase.conj()
        parts = [x]
        if self.complex_images:
            parts = [x.real, x.imag if x.is_complex() else torch.zeros_like(x)]
        x = torch.stack(parts, -3).flatten(0, -4)
        if x.shape[-1] % 2 or x.shape[-2] % 2:
            x = F.pad(x, (0, x.shape[-1] % 2, 0, x.shape[-2] % 2), mode="replicate")
        return F.pixel_unshuffle(x, 2)

    @staticmethod
    def _mean(channels: Tensor) -> Tensor:
        return channels.unflatten(1, (-1, 4)).mean(2)


def _smooth_phase(z: Tensor) -> Tensor | None:
    """That of a copy of a complex `z` that is blurred over 3 pixels."""
    return smooth_phase(z.detach(), [1 / (3 * torch.pi * 2**0.5)] * 2) if z.is_complex() else None
