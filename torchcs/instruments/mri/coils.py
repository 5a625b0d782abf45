"""The coils of many items, calibrated together on the device that will solve."""

import collections
import itertools
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..._precision import full_precision
from ...calibration import sensitivity, whitening
from ...engine.batching import Batcher
from .kspace import KSpace

MOST_COILS = 12  # more add time, and little else


@dataclass
class Found:
    """What `sensitivity.Coils` says of the flat batch of one scan, on that scan's device."""

    y: Tensor
    unmixing: Tensor
    maps: Tensor
    gain: Tensor | None
    sets: list[int]
    jointly: bool = False


class _Item(NamedTuple):
    given: dict[str, Tensor]  # the arguments of `sensitivity.calibrate`
    found: Found
    place: int


def calibrated(
    scans: list[KSpace], coils: int | None, sets: int | None, batcher: Batcher
) -> list[Found]:
    """Each item has its own coils and maps, so that an odd one changes no other."""
    found = [_room_for(k, coils) for k in scans]
    alike: dict[tuple, list[_Item]] = collections.defaultdict(list)
    for k, own in zip(scans, found):
        for item in _items(k, own):
            kinds = [(name, v.shape, v.dtype, v.device) for name, v in item.given.items()]
            alike[own.maps.shape[4:], *kinds].append(item)
    for items in alike.values():
        _calibrate(items, sets, batcher)
    for own in found:
        own.maps = own.maps[:, :, : max(own.sets)]
        for place, count in enumerate(own.sets):
            if count < own.maps.shape[2]:
                own.maps[place, :, count:] = 0
    return found


def _room_for(k: KSpace, coils: int | None) -> Found:
    """As for items that are all zero. A set of maps takes no memory until it is written."""
    coils = min(coils or (MOST_COILS if k.maps is None else k.coils), k.coils)
    items, shape = torch.Size(k.batch).numel(), k.grid if k.trajectory is None else k.shape or ()
    frames, sets = (1, 2) if k.maps is None else k.maps.shape[len(k.batch) : len(k.batch) + 2]
    maps = k.y.new_empty(sets, items, frames, coils, *shape).movedim(0, 2)
    gain = None if k.maps is None else k.y.real.new_zeros(items, sets, frames, *shape)
    y = k.y.reshape(items, *k.y.shape[len(k.batch) :])
    # On the grid `k.y` is a copy of the user's already, and a volume has no room for another.
    y = y if k.trajectory is None and coils == k.coils else torch.zeros_like(y[:, :, :coils])
    unmixing = torch.eye(k.coils, coils, dtype=y.dtype, device=y.device).repeat(items, 1, 1)
    return Found(y, unmixing, maps, gain, [1 if k.maps is None else sets] * items)


def _items(k: KSpace, found: Found) -> list[_Item]:
    def filled(tensor: Tensor) -> list[bool]:
        return (tensor != 0).reshape(len(found.y), -1).any(1).tolist()

    parts = {"y": k.y, "trajectory": k.trajectory, "reference": k.reference, "maps": k.maps}
    flat = {
        n: v.expand(*k.batch, *v.shape[len(k.batch) :]) for n, v in parts.items() if v is not None
    }
    noise = {} if k.noise is None else {"noise": whitening.covariance(k.noise.cpu())}
    measured, items = filled(k.y), []
    referred = measured if k.reference is None else filled(flat["reference"])
    for place, index in enumerate(itertools.product(*map(range, k.batch))):
        given = {n: v[index] for n, v in flat.items() if n != "reference" or referred[place]}
        if measured[place]:
            items.append(_Item(given | noise, found, place))
        else:
            found.maps[place, :, : found.sets[place]] = found.maps.shape[3] ** -0.5
    return items


def _calibrate(items: list[_Item], sets: int | None, batcher: Batcher) -> None:
    first = items[0]
    coils, shape = first.found.maps.shape[3], tuple(first.found.maps.shape[4:])
    # Apple's GPUs have no double precision, and no eigenvectors.
    device = torch.device("cpu") if batcher.device.type == "mps" else batcher.device

    def work(part: slice) -> tuple[slice, sensitivity.Coils]:
        given = {n: torch.stack([i.given[n] for i in items[part]]).to(device) for n in first.given}
        with full_precision(y := given.pop("y")):
            made = sensitivity.calibrate(y, shape, coils, sets, **given)
        tensors = {n: v for n, v in made._asdict().items() if isinstance(v, Tensor)}
        return part, made._replace(**{n: v.to(first.found.y.device) for n, v in tensors.items()})  # type: ignore[arg-type]

    values = max(first.given["y"].numel(), first.found.maps[0, :, 0].numel())
    for part, made in batcher.map(work, len(items), values, 24 * values * 8 + 2**25):
        for row, (_, found, place) in enumerate(items[part]):
            found.sets[place] = count = int(made.sets[row])
            found.y[place], found.unmixing[place] = made.y[row], made.unmixing[row]
            found.maps[place, :, :count] = made.maps[row, :, :count]
            found.jointly |= bool(made.jointly[row])
            if found.gain is not None and made.gain is not None:
                found.gain[place] = made.gain[row]
