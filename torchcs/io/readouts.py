"""A scanner's raw file is a list of readouts. This sorts them into k-space."""

from typing import Any, NamedTuple

import numpy as np

from .limits import affordable

Size = tuple[int, int, int]  # along the readout, the lines and the partitions


class Readout(NamedTuple):
    data: np.ndarray  # (coils, samples)
    role: str  # "image", "noise", or "calibration" for a line that only the maps may use
    start: Size  # the first sample's place, from DC
    counters: dict[str, int]  # slice, echo, set, repetition and phase
    position: tuple[float, ...] = ()  # of the slice
    points: np.ndarray | None = None  # (samples, 2 or 3), off the grid


class Raw(NamedTuple):
    """Arrays are `(*batch, frames, coils, [partitions,] lines, samples)`."""

    kspace: np.ndarray
    axes: dict[str, int]  # the batch's and the frames', with their lengths
    shape: tuple[int, ...]  # of the image that the protocol asks for
    calibration: np.ndarray | None = None
    noise: np.ndarray | None = None  # (coils, samples)
    trajectory: np.ndarray | None = None  # (*batch, frames, lines, samples, 2 or 3)


def unsupported(kind: str) -> ValueError:
    return ValueError(f"is {kind}, which is not handled; give its k-space as an array instead")


def assemble(readouts: list[Readout], grid: Size, image: Size) -> Raw:
    """On a `grid` of at least this size. Lines that are measured several times are averaged."""
    lines = [r for r in readouts if r.role == "image"]
    if len({r.start[1:] for r in lines}) < 2 and not any(r.points is not None for r in lines):
        raise ValueError("holds no image: it has fewer than two lines of k-space")
    if len(counts := {len(r.data) for r in readouts if r.role != "noise"}) > 1:
        raise ValueError(f"its readouts have different numbers of coils: {sorted(counts)}")
    noises = [r.data for r in readouts if r.role == "noise" and len(r.data) in counts]
    noise = np.concatenate(noises, 1) if noises else None
    orders = _orders(lines)
    axes = {name: len(order) for name, order in orders.items()}

    def place(r: Readout) -> tuple[int, ...]:
        return tuple(order.get(r.counters[name], 0) for name, order in orders.items())

    if lines[0].points is not None:
        if len({r.start[2] for r in lines}) > 1 and not lines[0].points[:, 2:].any():
            raise unsupported("a stack of non-Cartesian planes")
        kspace, trajectory = _off_grid([(place(r), r) for r in lines], tuple(axes.values()))
        return Raw(kspace, axes, image[: trajectory.shape[-1]][::-1], None, noise, trajectory)
    references = [r for r in readouts if r.role == "calibration"]
    first = np.array([r.start for r in lines + references])
    last = first + [(r.data.shape[1] - 1, 0, 0) for r in lines + references]
    size = np.maximum.reduce([grid, -2 * first.min(0), 2 * last.max(0) + 1])
    volume = len({r.start[2] for r in lines}) > 1

    def filled(part: list[Readout]) -> np.ndarray:
        return _on_grid([(place(r), r) for r in part], tuple(axes.values()), size, volume)

    kspace, calibration = filled(lines), filled(references) if references else None
    return Raw(kspace, axes, image[: 2 + volume][::-1], calibration, noise)


def _orders(lines: list[Readout]) -> dict[str, dict[int, int]]:
    """The index of each counter's values. The last counter is time, and slices go by position."""
    values = {name: sorted({r.counters[name] for r in lines}) for name in lines[0].counters}
    positions = np.array([*{r.counters["slice"]: r.position for r in lines}.values()])
    if positions.size and np.isfinite(positions).all():
        along = np.ptp(positions, axis=0).argmax()
        height = {r.counters["slice"]: r.position[along] for r in lines}
        values["slice"].sort(key=height.__getitem__)
    time = "phase" if len(values["phase"]) > 1 else "repetition"
    names = [name for name in values if name != time and len(values[name]) > 1] + [time]
    return {name: {value: i for i, value in enumerate(values[name])} for name in names}


Placed = list[tuple[tuple[int, ...], Readout]]


def _on_grid(lines: Placed, batch: tuple[int, ...], size: np.ndarray, volume: bool) -> np.ndarray:
    shape = (int(size[2]) if volume else 1, int(size[1]), int(size[0]))
    coils = len(lines[0][1].data)
    affordable((*batch, coils, *shape), 16)
    total = np.zeros((*batch, coils, *shape), np.complex64)
    counts = np.zeros((*batch, 1, *shape), np.float32)
    for place, r in lines:
        x, y, z = np.add(r.start, size // 2)
        at: Any = (*place, slice(None), z * volume, y, slice(x, x + r.data.shape[1]))
        total[at] += r.data
        counts[at] += 1
    total /= counts.clip(1)
    return total if volume else total[..., 0, :, :]


def _off_grid(lines: Placed, batch: tuple[int, ...]) -> tuple[np.ndarray, np.ndarray]:
    items: dict[tuple[int, ...], list[Readout]] = {place: [] for place in np.ndindex(batch)}
    for place, r in lines:
        items[place].append(r)
    if (
        len(
            {len(item) for item in items.values()}
            | {getattr(r.points, "shape", ()) for _, r in lines}
        )
        > 2
    ):
        raise unsupported("a non-Cartesian scan whose frames or readouts differ in length")
    kspace = np.array([[r.data for r in item] for item in items.values()]).swapaxes(1, 2)
    points = np.array([[r.points for r in item] for item in items.values()])
    if points.shape[-1] == 3 and (points[..., 2] >= 0).all():  # a third number is a weight
        points = points[..., :2]
    points = points[..., ::-1]
    return kspace.reshape(*batch, *kspace.shape[1:]), points.reshape(*batch, *points.shape[1:])
