"""Frames that are solved together."""

from torch import Tensor

from .base import Composite, LinearOperator
from .spectrum import Spectrum


class Series(Composite):
    """`A` on each frame: `(..., [sets,] frames, *image)` to `(..., frames, *A.oshape)`.

    Each per-item tensor of `A` has the frames, or 1, as its last batch axis. In x they come just
    before the image, where a prior on the last `spatial` axes sees them.
    """

    def __init__(self, A: LinearOperator, frames: int) -> None:
        axes = image_axes(A)
        super().__init__((*A.ishape[:-axes], frames, *A.ishape[-axes:]), (frames, *A.oshape))
        self.A, self.frames, self.spatial = A.replace(), frames, axes + 1
        self.A.per_item = {name: count + 1 for name, count in A.per_item.items()}

    def _frames_first(self, x: Tensor) -> Tensor:
        return x.movedim(-self.spatial, -self.ndim)

    def _sets_first(self, x: Tensor) -> Tensor:
        return x.movedim(-self.ndim, -self.spatial)

    def forward(self, x: Tensor) -> Tensor:
        return self.A.run(self._frames_first(x), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._sets_first(self.A.run(y, adjoint=True))

    def normal(self, x: Tensor) -> Tensor:
        return self._sets_first(self.A.normal(self._frames_first(x)))

    def spectrum(self, x: Tensor) -> Spectrum | None:
        return self.A.spectrum(x) if self.ndim == self.spatial else None

    def first_guess(self, y: Tensor) -> Tensor | None:
        guess = self.A.first_guess(y)
        return None if guess is None else self._sets_first(guess)

    def _excerpt(self, y: Tensor) -> tuple[Tensor, LinearOperator]:
        """The middle frame: all have the same noise."""
        frame = y.shape[1] // 2
        own = {name: (getattr(self.A, name), -axes) for name, axes in self.A.per_item.items()}
        A = self.A.replace(**{n: v.select(a, frame % v.shape[a]) for n, (v, a) in own.items()})
        A.per_item = {name: -axis - 1 for name, (_, axis) in own.items()}
        return y[:, frame], A

    def sampled(self) -> Tensor | None:
        return self.A.sampled()


def image_axes(A: LinearOperator) -> int:
    """How many trailing axes of x are space or time, and not sets of maps."""
    return getattr(A, "spatial", A.ndim)
