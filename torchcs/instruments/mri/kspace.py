"""K-space on named axes, on its way in."""

from collections.abc import Callable
from dataclasses import dataclass, field

from torch import Tensor

from ...io.headers import Header
from ...operators.base import Shape

Step = Callable[[Tensor], Tensor]


@dataclass
class KSpace:
    """Every tensor is `(*batch, frames, ...)`, with 1 for an axis along which it is shared."""

    y: Tensor  # (*batch, frames, coils, *samples)
    samples: int  # how many axes those are
    notes: list[str]
    restore: Step  # from (*batch, frames, *image) to the user's axes
    mask: Tensor | None = None  # (*batch, frames, 1, *samples), on the grid
    trajectory: Tensor | None = None  # (*batch, frames, *samples, ndim), off it
    maps: Tensor | None = None  # (*batch, frames, sets, coils, *image)
    reference: Tensor | None = None  # as y: a separate scan for the maps
    noise: Tensor | None = None  # (coils, n)
    shape: Shape | None = None  # of the image that is wanted
    header: Header | None = None
    standard: bool = False  # whether the format says where the origins are
    view: tuple[float, ...] | None = None  # the share of each axis that the last crop keeps
    undo: list[Step] = field(default_factory=list)  # on (..., *image), the last one first

    @property
    def batch(self) -> Shape:
        return tuple(self.y.shape[: -self.samples - 2])

    @property
    def grid(self) -> Shape:
        return tuple(self.y.shape[-self.samples :])

    @property
    def frames(self) -> int:
        return self.y.shape[-self.samples - 2]

    @property
    def coils(self) -> int:
        return self.y.shape[-self.samples - 1]

    def rearrange(self, change: Step) -> None:
        """Move the samples about, and the mask with them."""
        self.y, self.mask, self.reference = (  # type: ignore[assignment]
            None if part is None else change(part) for part in (self.y, self.mask, self.reference)
        )
