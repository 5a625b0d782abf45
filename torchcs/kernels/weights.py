"""Weights that fall where a coefficient and its neighbours are large."""

import numpy as np

from .buffers import aligned, empty
from .runtime import kernel
from .threads import launch

Array = np.ndarray


def neighbours(shape: tuple[int, ...], shifts: list[range]) -> Array:
    """`(places, shifts)`: the flat places of a periodic grid, moved by every combination."""
    places = np.zeros((1, 1), np.intp)
    for n, moves in zip(shape, shifts):
        moved = (np.arange(n)[:, None] + np.array(moves)) % n
        places = (places[:, None, :, None] * n + moved[:, None]).reshape(len(places) * n, -1)
    return places


@kernel(fastmath=True)
def _reweigh(
    worker: int, workers: int, bands: Array, weights: Array, near: Array, gammas: Array,
    top: float, scratch: Array,
) -> None:  # fmt: skip
    width, power = bands.shape[2], scratch[worker]
    for band in range(worker, len(bands), workers):
        gamma = gammas[band * len(gammas) // len(bands)]
        for row in range(len(near)):
            for j in range(width):
                power[j + 1] = 0
            for other in near[row]:
                for j in range(width):
                    power[j + 1] += bands[band, other, j] * bands[band, other, j]
            power[0], power[width + 1] = power[width], power[1]
            for j in range(width):
                size = np.sqrt(power[j] + power[j + 1] + power[j + 2])
                weights[band, row, j] = top * gamma / (gamma + size)


def reweigh(bands: Array, gammas: Array, top: float, threads: int) -> Array:
    """top gamma / (gamma + the norm of each entry of `(bands, *shape)` and its neighbours).

    The bands of an item follow each other, and share one of the `gammas`.
    """
    near = neighbours(bands.shape[1:-1], [range(-1, 2)] * (bands.ndim - 2))
    rows = bands.reshape(len(bands), len(near), -1)
    weights, scratch = (
        empty(rows.shape, rows.dtype),
        aligned(threads, rows.shape[2] + 2, rows.dtype),
    )
    launch(_reweigh, threads, rows, weights, near, gammas, rows.dtype.type(top), scratch)
    return weights.reshape(bands.shape)
