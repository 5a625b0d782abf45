"""From plain k-space to the problem that is solved, and from its solution to one image a frame."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._tensors import magnitude
from ...calibration import sensitivity, whitening
from ...calibration.sensitivity import Coils
from ...operators.base import LinearOperator
from ...operators.joint import Joint
from ...operators.sensing.fourier import Fourier
from ...operators.sensing.nufft import NUFFT
from ...operators.sensing.sense import SENSE
from ..base import Scan
from .kspace import KSpace
from .truth import truth_of

_MOST_COILS = 12  # more add time, and little else


def pose(k: KSpace, coils: int | None, sets: int | None) -> Scan:
    """Each item has its own coils and maps, so that an odd one changes no other."""
    if k.coils == 1 and k.maps is None:
        return _scan(k, k.y.squeeze(-k.samples - 1), None, lambda x: _undone(k, x), [])
    if k.maps is not None:
        return _with_given_maps(k, coils or k.coils)
    count = min(coils or _MOST_COILS, k.coils)
    items = list(itertools.product(*map(range, k.batch)))
    found = [_calibrated(k, item, count, sets) for item in items]
    _tell(k, found, coils, sets)
    maps = k.y.new_zeros(len(items), max(len(c.maps) for c in found), *found[0].maps.shape[1:])
    y = k.y.new_empty(len(items), k.frames, count, *k.grid)
    for place, (item, own) in enumerate(zip(items, found)):
        maps[place, : len(own.maps)], y[place] = own.maps, own.mix(k.y[item], 1)
        found[place] = own._replace(maps=maps[place])

    def combine(x: Tensor) -> Tensor:
        solutions = x.reshape(len(items), *x.shape[len(k.batch) :])
        images = torch.stack([_combined(k, *pair) for pair in zip(solutions, found)])
        return images.view(*k.batch, *images.shape[1:])

    y, maps = y.view(*k.batch, *y.shape[1:]), maps.view(*k.batch, 1, *maps.shape[1:])
    return _scan(k, y, maps, combine, [own.unmixing for own in found])


def _item(k: KSpace, tensor: Tensor, item: tuple[int, ...]) -> Tensor:
    return tensor.expand(*k.batch, *tensor.shape[len(k.batch) :])[item]


def _noise(k: KSpace, item: tuple[int, ...]) -> tuple[Tensor, NUFFT | None]:
    """An item's noise covariance, and its single-coil operator if it is off the grid."""
    A = None
    if k.trajectory is not None and k.shape:
        A = NUFFT(k.shape, _item(k, k.trajectory, item), points=k.samples)
    if not k.y[item].any():
        return torch.zeros(k.coils, k.coils, dtype=torch.complex128, device=k.y.device), A
    found = sensitivity.noise_of(k.y[item], A)
    if k.noise is not None:  # its level depends on the bandwidth, so only its colour is used
        scanned = whitening.covariance(k.noise.to(k.y.device))
        found = scanned * (whitening.deviation(found) / whitening.deviation(scanned)) ** 2
    return found, A


def _calibrated(k: KSpace, item: tuple[int, ...], coils: int, sets: int | None) -> Coils:
    y, (covariance, A) = k.y[item], _noise(k, item)
    if not y.any():
        maps = y.new_full((1, coils, *(k.grid if A is None else A.ishape)), coils**-0.5)
        return Coils(same := torch.eye(coils, k.coils).to(y), same.T, maps)
    reference = k.reference[item] if k.reference is not None and k.reference[item].any() else None
    return sensitivity.calibrate(y, A, covariance, coils, sets, reference)


def _tell(k: KSpace, found: list[Coils], coils: int | None, sets: int | None) -> None:
    source = "the data; else give `noise`" if k.noise is None else "the noise scan"
    k.notes.append(f"coils whitened by {source}")
    if coils is None and k.coils > _MOST_COILS:
        k.notes.append(f"{k.coils} coils compressed to {_MOST_COILS}; else give `coils`")
    source = "the centre of k-space" if k.reference is None else "the calibration scan"
    if any(own.jointly for own in found):
        source = "a joint fit with the image, as the centre of k-space has gaps"
    k.notes.append(f"coil maps from {source}; else give `maps`")
    if sets is None and any(len(own.maps) > 1 for own in found):
        k.notes.append("2 sets of maps, as one does not explain the data; else give `sets`")


def _undone(k: KSpace, x: Tensor) -> Tensor:
    for step in k.undo[::-1]:
        x = step(x)
    return x


def _combined(k: KSpace, x: Tensor, coils: Coils) -> Tensor:
    """`(sets, frames, *image)` as the real coils' root sum of squares, with the first set's phase.

    That puts back the shading that whitening took away.
    """
    unmixed = whitening.mixed(coils.unmixing, coils.maps, 1)
    seen = _undone(k, (unmixed.unsqueeze(2) * x.unsqueeze(1)).sum(0))
    peak = seen.abs().max().clamp(min=torch.finfo(x.dtype).tiny)
    return magnitude(seen / peak, 0)[0] * peak * torch.exp(1j * _undone(k, x[0]).angle())


def _with_given_maps(k: KSpace, coils: int) -> Scan:
    assert k.maps is not None
    ys, maps, gains, unmixings = [], [], [], []
    for item in itertools.product(*map(range, k.batch)):
        mixing, unmixing = sensitivity.mixing_for(k.y[item], _noise(k, item)[0], coils)
        unit, gain = sensitivity.normalised(whitening.mixed(mixing, _item(k, k.maps, item), 2))
        ys.append(whitening.mixed(mixing, k.y[item], 1))
        maps.append(unit)
        unmixings.append(unmixing)
        gains.append(gain.transpose(0, 1))
    y, unit, gain = (torch.stack(p).view(*k.batch, *p[0].shape) for p in (ys, maps, gains))
    if k.noise is None and k.coils > 1:
        k.notes.append("coils whitened by the data; else give `noise`")

    def combine(x: Tensor) -> Tensor:
        x, axis = _undone(k, x * gain), len(k.batch)
        first = x.select(axis, 0)
        return first if x.shape[axis] == 1 else x.norm(dim=axis) * torch.exp(1j * first.angle())

    return _scan(k, y, unit, combine, unmixings)


def _scan(
    k: KSpace, y: Tensor, maps: Any, combine: Callable[[Tensor], Tensor], unmixings: list[Tensor]
) -> Scan:
    """`y` is `(*batch, frames, ...)`, and `combine` takes `(*batch, [sets,] frames, *image)`."""
    count, series = len(k.batch), k.frames > 1

    def own(tensor: Tensor) -> Tensor:
        """Without the axes that it shares, so that neighbouring files can go in one batch."""
        flat = tensor.reshape(-1, *tensor.shape[count:])
        tensor = flat[0] if (flat == flat[0]).all() else tensor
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

    def finish(x: Tensor) -> Tensor:
        x = x if sets or maps is None else x.unsqueeze(count)
        return k.restore(combine(x if series else x.unsqueeze(count + (maps is not None))))

    truth = functools.partial(truth_of, k, y, unmixings)
    y, A = (y, Joint(A, k.frames, moving=True)) if series else (y.squeeze(count), A)
    return Scan(y, A, finish=finish, header=k.header, truth=truth)
