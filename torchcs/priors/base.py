"""What `ADMM` and `RCoS` need from a prior."""

from typing import NamedTuple

from torch import Tensor

from .. import _checks as checks
from .._tensors import Along, Module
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
    """

    convex = False
    on_images = True
    steps: int | None = None
    _joins = False  # whether it sees a cube's bands together even without `Joint`
    _together = 1  # above 1, the number of channels without which it cannot work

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
