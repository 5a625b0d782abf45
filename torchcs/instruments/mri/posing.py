"""From plain k-space to the problem that is solved, and from its solution to one image a frame."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._precision import full_precision
from ..._tensors import as_real, chunk, each, magnitude, scaled
from ...calibration import whitening
from ...engine.batching import Batcher
from ...operators.base import LinearOperator
from ...operators.joint import Joint
from ...operators.sensing.fourier import Fourier
from ...operators.sensing.nufft import NUFFT
from ...operators.sensing.sense import SENSE
from ..base import Scan
from .coils import MOST_COILS, Found, calibrated
from .kspace import KSpace
from .truth import truth_of

_AT_ONCE = 2**19  # values of the coils' images


def pose(scans: list[KSpace], coils: int | None, sets: int | None, batcher: Batcher) -> list[Scan]:
    """The problem of each scan."""
    several = [k for k in scans if k.coils > 1 or k.maps is not None]
    found = dict(zip(map(id, several), calibrated(several, coils, sets, batcher)))
    for k in several:
        _tell(k, found[id(k)], coils, sets)
    return [_with_coils(k, found[id(k)]) if id(k) in found else _with_one_coil(k) for k in scans]


def _with_one_coil(k: KSpace) -> Scan:
    return _scan(k, k.y.squeeze(-k.samples - 1), None, functools.partial(_undone, k), None)


def _with_coils(k: KSpace, found: Found) -> Scan:
    def combine(x: Tensor) -> Tensor:
        x = x.reshape(len(found.y), *x.shape[len(k.batch) :])
        if found.gain is None:
            count = max(chunk(x, _AT_ONCE) // (x[0].numel() * found.unmixing.shape[1]), 1)
            parts = (v.split(count) for v in (x, found.maps, found.unmixing))
            x = torch.cat(list(map(functools.partial(_combined, k), *parts)))
        else:
            x = _undone(k, x * found.gain)
            x = x[:, 0] if x.shape[1] == 1 else x.norm(dim=1) * torch.exp(1j * x[:, 0].angle())
        return x.reshape(*k.batch, *x.shape[1:])

    k.y, maps = (v.reshape(*k.batch, *v.shape[1:]) for v in (found.y, found.maps))
    # Maps of unit norm lose nothing of a smooth image, if the centre of k-space is sampled.
    centred = k.reference is None and k.maps is None and not found.jointly
    unit = centred and k.mask is not None and k.mask.dtype == torch.bool
    return _scan(k, k.y, maps, combine, found.unmixing, 1.0 if unit else None)


def _tell(k: KSpace, found: Found, coils: int | None, sets: int | None) -> None:
    source = "the data; else give `noise`" if k.noise is None else "the noise scan"
    if k.maps is None or (k.noise is None and k.coils > 1):
        k.notes.append(f"coils whitened by {source}")
    if k.maps is not None:
        return
    if coils is None and k.coils > MOST_COILS:
        k.notes.append(f"{k.coils} coils compressed to {MOST_COILS}; else give `coils`")
    source = "the centre of k-space" if k.reference is None else "the calibration scan"
    if found.jointly:
        source = "a joint fit with the image, as the centre of k-space has gaps"
    k.notes.append(f"coil maps from {source}; else give `maps`")
    if sets is None and max(found.sets) > 1:
        k.notes.append("2 sets of maps, as one does not explain the data; else give `sets`")


def _undone(k: KSpace, x: Tensor) -> Tensor:
    for step in k.undo[::-1]:
        x = step(x)
    return x


def _combined(k: KSpace, x: Tensor, maps: Tensor, unmixing: Tensor) -> Tensor:
    """`(items, sets, frames, *image)` as the real coils' root sum of squares.

    That puts back the shading that whitening took away. The phase is the first set's.
    """
    peak = as_real(x).abs().flatten(1).amax(1).clamp(min=torch.finfo(x.dtype).tiny)
    images = (maps * scaled(x, 1 / peak).transpose(1, 2).unsqueeze(3)).sum(2)
    with full_precision(x):
        size = magnitude(_undone(k, whitening.mixed(unmixing, images, 2)), 2).squeeze(2)
    return torch.polar(size * each(peak, size), _undone(k, x[:, 0]).angle())


def _scan(
    k: KSpace, y: Tensor, maps: Any, combine: Callable[[Tensor], Tensor],
    unmixings: Tensor | None, bound: float | None = None,
) -> Scan:  # fmt: skip
    """`y` is `(*batch, frames, ...)`, and `combine` takes `(*batch, [sets,] frames, *image)`."""
    count, series = len(k.batch), k.frames > 1

    def own(tensor: Tensor) -> Tensor:
        """Without the axes that it shares, so that neighbouring files can go in one batch."""
        flat = tensor.reshape(-1, *tensor.shape[count:])
        tensor = flat[0] if len(flat) == 1 or _all_equal(flat) else tensor
        return tensor if series else tensor.squeeze(tensor.ndim - flat.ndim + 1)

    sets = maps is not None and maps.shape[count + 1] > 1
    given = None if maps is None else own(maps if sets else maps.squeeze(count + 1))
    A: LinearOperator
    if k.trajectory is not None and k.shape:
        if sets:
            raise ValueError("`maps` has two sets, which only Cartesian scans can use")
        A = NUFFT(k.shape, own(k.trajectory), given, k.samples)
    else:
        assert k.mask is not None
        mask = k.mask.squeeze(count + 1).clone()
        # An operator needs a sample for each item. An empty one gets the faintest: a corner.
        corner: Any = (..., *[0] * k.samples)
        mask[corner] += ~mask.flatten(-k.samples).any(-1)
        mask = own(mask)
        A = Fourier(mask, k.samples) if maps is None else SENSE(mask, given, k.samples, sets=sets)
        A._bound = bound

    def finish(x: Tensor) -> Tensor:
        x = x if sets or maps is None else x.unsqueeze(count)
        return k.restore(combine(x if series else x.unsqueeze(count + (maps is not None))))

    truth = functools.partial(truth_of, k, y, unmixings)
    y, A = (y, Joint(A, k.frames, moving=True)) if series else (y.squeeze(count), A)
    return Scan(y, A, finish=finish, header=k.header, _truth=truth)


def _all_equal(items: Tensor) -> bool:
    return torch.equal(items[0], items[-1]) and torch.equal(items[1:], items[:-1])
