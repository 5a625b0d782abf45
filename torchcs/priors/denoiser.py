"""A user's own function or network as a prior."""

import contextlib
import copy
import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from .. import _checks as checks
from .._tensors import Along, each
from .base import Annealed, Scale

_PICTURE = 0.4  # the rms of a photograph from 0 to 1


class Denoiser(Annealed):
    """Any denoiser as a plug-in prior. `ADMM` wraps a plain function or module in one of these.

    Args:
        denoise: called as `denoise(x, sigma)`, or as `denoise(x)` if it takes one argument. `x` is
            `(batch, channels, *shape)`; `sigma` is `(batch, 1, 1, ...)`.
        steps: over how many steps the noise level falls.
        first, last: the first and last noise level, relative to the back-projection's rms.
        channels: how many it takes and returns; by default read from a module's convolutions. With
            1, a complex image goes in as two batch items. With 2, as its real and imaginary parts.
            Otherwise they are the colours, bands or frames before the image, or twice that for
            their real parts and then their imaginary ones.
        normalise: shows it every image at the size of a photograph from 0 to 1, and not in the
            caller's units. By default so only once `Reconstruction` has trained it.

    Examples:
        >>> def smooth(x):
        ...     return torch.nn.functional.avg_pool2d(x, 3, 1, 1, count_include_pad=False)
        >>> A = cs.Inpainting(cs.masks.random((16, 16), 0.5, seed=0))
        >>> cs.ADMM(cs.Denoiser(smooth, steps=30))(A(torch.ones(16, 16)), A).mean().round()
        tensor(1.)
    """

    _seen_rms: Tensor | None  # among the weights, as they are of no use at another scale

    def __init__(
        self,
        denoise: nn.Module | Callable,
        steps: int = 60,
        first: float = 0.5,
        last: float = 0.02,
        channels: int | None = None,
        normalise: bool | None = None,
    ) -> None:
        super().__init__(steps, first, last)
        if isinstance(denoise, type) or not callable(denoise):
            raise TypeError(
                f"prior must be a potential such as cs.Laplace(), or a denoiser; got {denoise!r}"
            )
        self.denoise, self.takes_sigma, self.normalise = denoise, _takes_sigma(denoise), normalise
        self.channels = checks.integer("channels", channels or self._found_channels())
        parts = denoise.modules() if isinstance(denoise, nn.Module) else ()
        self._planar = any(isinstance(part, nn.Conv2d) for part in parts)
        self._together = self.channels if self.channels > 2 else 1
        self.register_buffer("_seen_rms", torch.tensor(_PICTURE) if normalise else None)

    def _found_channels(self) -> int:
        """The first convolution's, unless fewer will do: some add a map of the noise level."""
        parts = self.denoise.modules() if isinstance(self.denoise, nn.Module) else ()
        first = next((part for part in parts if isinstance(part, nn.Conv2d)), None)
        if first is None or first.in_channels == 1:
            return 1
        trial: Any = copy.deepcopy(self.denoise)
        for count in (1, first.in_channels, first.in_channels - 1):
            x = first.weight.new_ones(1, count, 64, 64)
            with contextlib.suppress(Exception), torch.no_grad(), torch.random.fork_rng([]):
                if trial.eval()(*(x, x[:, :1, :1, :1])[: 1 + self.takes_sigma]).shape == x.shape:
                    return count
        return 1

    def _before_training(self) -> None:
        learning = [p for p in self.parameters() if p.requires_grad]
        if self.normalise is None and learning:
            self._seen_rms = torch.tensor(_PICTURE, device=learning[0].device)

    def _load_from_state_dict(self, *arguments: Any, **options: Any) -> None:
        state, prefix = arguments[:2]
        if any(name.startswith(prefix) for name in state):
            given = state.get(f"{prefix}_seen_rms")
            self._seen_rms = None if given is None else given.clone()
        super()._load_from_state_dict(*arguments, **options)

    def shrink(
        self, z: Tensor, level: Tensor, scale: Scale, axis: Along, memory: Tensor | None
    ) -> tuple[Tensor, Tensor | None]:
        unit = scale.unit if self._seen_rms is None else self._seen_rms.to(level).expand_as(level)
        x, back = self._as_channels(z * each(unit, z))
        sigma = level * unit * (0.5**0.5 if z.is_complex() else 1.0)
        sigma = each(sigma.repeat_interleave(len(x) // len(z)), x)
        clean = self.denoise(x, sigma) if self.takes_sigma else self.denoise(x)
        clean = checks.tensor("the denoiser's result", clean).to(x.dtype)
        if clean.shape != x.shape:
            raise ValueError(
                f"the denoiser turned shape {tuple(x.shape)} into {tuple(clean.shape)}"
            )
        return back(clean) / each(unit, z), None

    def _as_channels(self, z: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """What the denoiser takes, with each item's entries in a row; and the way back."""
        count, planes = self.channels, z.shape[-3] if z.ndim > 3 else 1
        item = z.shape[1:] if count == 1 and not (self._planar and z.ndim > 3) else z.shape[-2:]
        # Whether the real and imaginary parts go in one entry.
        paired = count == 2 * planes or (count == 2 and (planes != 2 or z.is_complex()))
        if count > 1 and (z.ndim < 3 or not (paired or count == planes)):
            raise ValueError(
                f"the denoiser takes {count} channels, but one signal has shape "
                f"{tuple(z.shape[1:])}; they must be the axis before the image, as with cs.Joint"
            )
        paired = paired and count > 1
        whole = z.reshape(-1, count // (1 + paired), *item)
        if not (paired or z.is_complex()):
            return whole, lambda x: x.reshape(z.shape)
        parts = torch.stack([whole.real, whole.imag if z.is_complex() else 0 * whole], 1)

        def back(x: Tensor) -> Tensor:
            real, imaginary = x.reshape(parts.shape).unbind(1)
            return (torch.complex(real, imaginary) if z.is_complex() else real).reshape(z.shape)

        return parts.reshape(-1, count, *item), back


def _takes_sigma(denoise: Any) -> bool:
    try:
        parameters = inspect.signature(getattr(denoise, "forward", denoise)).parameters.values()
    except ValueError:  # a built-in without a signature
        return False
    positional = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    return len(positional) > 1 and (
        positional[1].default is positional[1].empty or positional[1].name == "sigma"
    )
