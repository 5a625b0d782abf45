"""Channels that are solved together: colours, bands, echoes, frames."""

from typing import Any, NamedTuple

from torch import Tensor

from .. import _checks as checks
from .._tensors import broadcast
from .base import Composite, LinearOperator, Scaled, Subset
from .core import LinearMap
from .spectrum import Spectrum
from .weighted import Weighted


class Channels(NamedTuple):
    """What priors are told of the axis before the image."""

    moving: bool  # things change their place from one channel to the next
    mixed: bool  # the operator takes all channels at once, as a snapshot does


class Joint(Composite):
    """`A`, with channels that priors see together: colours, bands, echoes or frames.

    Isotropic total variation then shares its edges between the channels. `Nonlocal` and `LowRank`
    match blocks once for all of them, and filter their principal components; or, if `moving`, they
    follow each block from frame to frame.

    Args:
        A: the operator of one channel. The last axis of its batch, if it has one, is the channels.
        count: how many channels `A` measures one by one. Without it, `A` itself takes them all, as
            the axis before the image, like `CASSI`.
        moving: whether the channels are frames in which things move.

    Shapes: `(..., count, *A.ishape)` to `(..., count, *A.oshape)`. Sets of maps stay in front.

    Examples:
        >>> x = cs.phantoms.photograph("astronaut", 48, colour=True)
        >>> A = cs.Inpainting(cs.masks.random((3, 48, 48), 0.3, seed=0))
        >>> apart, joint = (cs.RCoS(cs.LowRank())(A(x), B) for B in (A, cs.Joint(A, 3)))
        >>> bool(cs.psnr(joint, x, ndim=3) > cs.psnr(apart, x, ndim=3) + 2)
        True
    """

    def __init__(self, A: LinearOperator, count: int | None = None, moving: bool = False) -> None:
        checks.instance("A", A, LinearOperator, "cs.Fourier(mask)")
        if A.ishape is None or A.oshape is None or isinstance(unwrapped(A), Joint):
            raise ValueError(
                "Joint needs a sensing operator, of a fixed shape and not joint itself"
            )
        axes = image_axes(A)
        if count is None:
            if axes < 3:
                raise ValueError(f"A takes shape {A.ishape}, which has no channels; give count")
            super().__init__(A.ishape, A.oshape)
        else:
            if A.batch_shape[-1:] not in ((), (1,), (checks.integer("count", count),)):
                raise ValueError(f"A has the batch {A.batch_shape}, but there are {count} channels")
            super().__init__((*A.ishape[:-axes], count, *A.ishape[-axes:]), (count, *A.oshape))
            A, axes = _with_channels(A, 1), axes + 1
        self.A, self.count, self.moving, self.spatial = A, count, moving, axes
        self._bound = A._bound

    def _channels_first(self, x: Tensor) -> Tensor:
        return x.movedim(-self.spatial, -self.ndim) if self.count else x

    def _sets_first(self, x: Tensor) -> Tensor:
        return x.movedim(-self.ndim, -self.spatial) if self.count else x

    def forward(self, x: Tensor) -> Tensor:
        return self.A.run(self._channels_first(x), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._sets_first(self.A.run(y, adjoint=True))

    def normal(self, x: Tensor) -> Tensor:
        return self._sets_first(self.A.normal(self._channels_first(x)))

    def spectrum(self, x: Tensor) -> Spectrum | None:
        # A composite shapes its spectrum for a batch of items, which channels are not.
        composite = self.count and isinstance(self.A, Composite)
        return self.A.spectrum(x) if self.ndim == self.spatial and not composite else None

    def first_guess(self, y: Tensor) -> Tensor | None:
        guess = self.A.first_guess(y)
        return None if guess is None else self._sets_first(guess)

    def _excerpt(self, y: Tensor) -> tuple[Tensor, LinearOperator] | None:
        """The middle channel: all have the same noise."""
        if self.count is None:
            return self.A._excerpt(y)
        A, items = _with_channels(self.A, -1), (len(y), self.count)
        middle = slice(self.count // 2, None, self.count)
        return y[:, self.count // 2], A.take(items, middle)

    def sampled(self) -> Tensor | None:
        return self.A.sampled()


def _with_channels(A: Any, more: int) -> Any:
    """`A`, for which the last batch axis of each tensor is part of one item; or the way back."""
    A = A.replace()
    A.per_item = {name: axes + more for name, axes in A.per_item.items()}
    for name, part in A._modules.items():
        A._modules[name] = _with_channels(part, more) if isinstance(part, LinearMap) else part
    return A


def unwrapped(A: LinearOperator) -> LinearOperator:
    """`A` without the factors and masks on its measurements, which leave its axes their meaning."""
    return unwrapped(A.A) if isinstance(A, (Scaled, Subset, Weighted)) else A


def image_axes(A: LinearOperator) -> int:
    """How many trailing axes of x are space or channels, and not sets of maps."""
    return getattr(unwrapped(A), "spatial", A.ndim)


def channels_of(A: LinearOperator, implied: bool = False) -> Channels | None:
    """What `Joint` says of the third last axis; if `implied`, what any cube or volume suggests."""
    if image_axes(A := unwrapped(A)) < 3:
        return None
    if isinstance(A, Joint):
        return Channels(A.moving or image_axes(A) > 3, A.count is None)
    shift = getattr(A, "step", None)  # a snapshot camera that shears is a spectral one
    return Channels(not shift, shift is not None) if implied else None


def joined(y: Tensor, A: LinearOperator, sigma: Any) -> tuple[Tensor, Joint, Any]:
    """The problem with the batch's last axis as channels, which share one noise level."""
    batch = broadcast(y.shape[: -A.odim], A.batch_shape)
    if not batch or isinstance(unwrapped(A), Joint):
        raise ValueError("`joint` needs several images, along an axis of channels before each one")
    if not isinstance(sigma, (str, int, float)):
        sigma = checks.per_item("sigma", checks.nonnegative("sigma", sigma), batch)
        sigma = sigma.square().mean(-1).sqrt()
    return y.expand(*batch, *A.oshape), Joint(A, batch[-1]), sigma
