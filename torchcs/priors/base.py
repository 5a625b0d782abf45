"""What `ADMM` needs from a prior."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import Along, Module, each
from ..operators.joint import Channels


class Scale(NamedTuple):
    """How large things are, for each batch item."""

    unit: Tensor  # one of the solver's units, in the caller's
    typical: Tensor  # what `Prior.level` returned, before any annealing or learning
    channels: Channels | None = None  # if the axis before the image is to be seen as a whole


class Prior(Module):
    """The proximal step of a prior, at a given level.

    The level is the size of the error that the step should remove: a threshold for a potential,
    a standard deviation for a denoiser. Levels and signals are in the solver's units; a level
    has one entry per batch item.

    Attributes:
        convex: whether the prior is convex.
        on_images: whether it acts on images, as a denoiser does, or on analysis coefficients.
        steps: for a prior that anneals, how many steps that takes.
        joins: whether it sees a cube's bands or a volume's slices together even without `Joint`.
    """

    convex = False
    on_images = True
    steps: int | None = None
    joins = False

    def level(self, magnitudes: Tensor, sigma: Tensor, index: int) -> Tensor:
        """The level of step `index`, given the current magnitudes and the noise."""
        raise NotImplementedError

    def strength(self, level: Tensor, scale: Scale) -> Tensor:
        """The multiple of the potential, in the caller's units, that works at this level."""
        return (level * scale.unit) ** 2

    def shrink(
        self, z: Tensor, level: Tensor, scale: Scale, axis: Along, memory: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        """The cleaned `z`, and whatever the next step should be given as `memory`."""
        raise NotImplementedError


class Annealed(Prior):
    """A denoiser whose level falls geometrically, from `first` to `last` or the noise."""

    def __init__(self, steps: int, first: float, last: float) -> None:
        super().__init__()
        self.steps = checks.integer("steps", steps)
        self.first, self.last = checks.positive("first", first), checks.positive("last", last)

    def level(self, magnitudes: Tensor, sigma: Tensor, index: int) -> Tensor:
        assert self.steps is not None
        progress = min(index / max(self.steps - 1, 1), 1.0)
        last = (self.last**2 + sigma**2).sqrt()
        return last.clamp(min=self.first) ** (1 - progress) * last**progress


class Denoiser(Annealed):
    """Any denoiser as a plug-in prior. `ADMM` wraps a plain function or module in one of these.

    Args:
        denoise: called as `denoise(x, sigma)`, or as `denoise(x)` if it takes one argument. `x` is
            `(batch, 1, *shape)` in the caller's units; `sigma` is `(batch, 1, 1, ...)`. A complex
            image goes in as two batch items.
        steps: over how many steps the noise level falls.
        first, last: the first and last noise level, relative to the back-projection's rms.

    Examples:
        >>> def smooth(x):
        ...     return torch.nn.functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False)
        >>> A = cs.Inpainting(cs.masks.random((16, 16), 0.5, seed=0))
        >>> cs.ADMM(cs.Denoiser(smooth, steps=30))(A(torch.ones(16, 16)), A).mean().round()
        tensor(1.)
    """

    def __init__(
        self,
        denoise: Callable[..., Tensor],
        steps: int = 60,
        first: float = 0.5,
        last: float = 0.02,
    ) -> None:
        super().__init__(steps, first, last)
        if isinstance(denoise, type) or not callable(denoise):
            raise TypeError(
                f"prior must be a potential such as cs.Laplace(), or a denoiser; got {denoise!r}"
            )
        self.denoise, self.takes_sigma = denoise, _takes_sigma(denoise)

    def shrink(
        self, z: Tensor, level: Tensor, scale: Scale, axis: Along, memory: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        unit = scale.unit
        x, sigma = (z * each(unit, z)).unsqueeze(1), level * unit
        if z.is_complex():
            x, sigma = torch.cat([x.real, x.imag]), sigma.repeat(2) * 0.5**0.5
        clean = self.denoise(x, each(sigma, x)) if self.takes_sigma else self.denoise(x)
        clean = checks.tensor("the denoiser's result", clean).to(x.dtype)
        if clean.shape != x.shape:
            raise ValueError(
                f"the denoiser turned shape {tuple(x.shape)} into {tuple(clean.shape)}"
            )
        clean = torch.complex(*clean.chunk(2)) if z.is_complex() else clean
        return clean.squeeze(1) / each(unit, z), None


def _takes_sigma(denoise: Any) -> bool:
    try:
        parameters = inspect.signature(getattr(denoise, "forward", denoise)).parameters.values()
    except ValueError:  # a built-in without a signature
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and (
        positional[1].default is positional[1].empty or positional[1].name == "sigma"
    )
