"""A^H A of Cartesian coils in one pass: the maps, the FFT, the mask, and back, within the cache.

An image is held as strips of 8 columns, each a line of `fourier`'s points. The inverse transform is
the forward one between two conjugations.
"""

import numpy as np

from .buffers import aligned
from .fourier import POINT, conjugate, multiply, plan, transform
from .lanes import transpose_tile
from .runtime import kernel
from .threads import launch

Array = np.ndarray
_LARGEST_FACTOR = 100  # of a length; beyond it, a library's FFT is faster


@kernel
def _turn(work: Array, at: int, pitch: int, to: int, new_pitch: int, tiles: int) -> None:
    """Transpose tiles of 8 points, which lie the given pitches apart."""
    for tile in range(tiles):
        for part in range(0, POINT, 8):
            source, target = at + tile * pitch + part, to + tile * new_pitch + part
            transpose_tile(work, source, POINT, target, POINT)


@kernel
def _normal(
    worker: int, workers: int, images: Array, sums: Array, maps: Array, powers: Array,
    which: Array, layout: Array, down: Array, down_roots: Array, across: Array,
    across_roots: Array, scratch: Array,
) -> None:  # fmt: skip
    sets, shares, coils, work = images.shape[1], sums.shape[1], maps.shape[1], scratch[worker]
    height, width, row_step, column_step = layout[0], layout[1], layout[2], layout[3]
    strips, bands, tile = -(-width // 8), -(-height // 8), 8 * POINT
    length, band = height * POINT, strips * tile
    size, longest = strips * length, max(strips, bands) * tile
    total, line = sets * size, 2 * sets * size
    spare, plane = line + longest, line + 2 * longest
    for task in range(worker, len(images) * shares, workers):
        item, share = task // shares, task % shares
        power = powers[which[1, item]]
        for j in range(plane):
            work[np.uint64(j)] = 0
        for s in range(sets):
            image = images[item, s]
            for row in range(height):
                for column in range(width):
                    to = np.uint64(s * size + (column >> 3) * length + row * POINT + (column & 7))
                    at = np.uint64(row * row_step + column * column_step)
                    work[to], work[to + np.uint64(8)] = image[at].real, image[at].imag
        for coil in range(share, coils, shares):
            own = maps[which[0, item], coil]
            # With a mask of whole lines there is one round. Otherwise the rows come between two.
            for turn in range(2 if len(across) else 1):
                for strip in range(strips):
                    start = strip * length
                    if turn:
                        _turn(work, plane + strip * tile, band, line, tile, bands)
                    else:
                        for j in range(0, length, POINT):
                            multiply(0, work, line + j, start + j, own, start + j)
                        for other in range(start + size, total, size):
                            for j in range(0, length, POINT):
                                multiply(1, work, line + j, other + j, own, other + j)
                    done = transform(work, line, spare, down, down_roots)
                    if len(across) and not turn:
                        _turn(work, done, tile, plane + strip * tile, band, bands)
                        continue
                    if not turn:
                        for j in range(height):
                            conjugate(work, line + j * POINT, done + j * POINT, power, 8 * j)
                        done = transform(work, line, spare, down, down_roots)
                    for other in range(start, total, size):
                        for j in range(0, length, POINT):
                            multiply(1, work, total + other + j, done + j, own, other + j)
                for b in range(bands if len(across) and not turn else 0):
                    rows = plane + b * band
                    done = transform(work, rows, line, across, across_roots)
                    back = line if len(across) % 2 else rows  # so that it ends in its place
                    for j in range(width):
                        conjugate(
                            work, back + j * POINT, done + j * POINT, power, 8 * (b * width + j)
                        )
                    transform(work, back, rows + line - back, across, across_roots)
        for s in range(sets):
            image = sums[item, share, s]
            for row in range(height):
                for column in range(width):
                    at = total + s * size + (column >> 3) * length + row * POINT + (column & 7)
                    image[np.uint64(row * row_step + column * column_step)] = complex(
                        work[np.uint64(at)], -work[np.uint64(at + 8)]
                    )


def _in_strips(x: Array) -> Array:
    """`(..., H, W)` as `(..., strips, H, 8)`."""
    x = np.pad(x, [*[(0, 0)] * (x.ndim - 1), (0, -x.shape[-1] % 8)])
    return x.reshape(*x.shape[:-1], -1, 8).swapaxes(-2, -3)


def suits(shape: tuple[int, ...]) -> bool:
    return min(shape) > 1 and all(plan(n, np.float32)[0].max() < _LARGEST_FACTOR for n in shape)


class Coils:
    """For maps `(items, sets, coils, H, W)` and powers `(items, H, W)`, with DC first."""

    def __init__(self, maps: Array, powers: Array) -> None:
        height, width = maps.shape[-2:]
        self.layout = np.array([height, width, width, 1], np.intp)
        if (powers == powers[:, :1]).all():  # whole columns: make them rows
            maps, powers = maps.swapaxes(-1, -2), powers.swapaxes(-1, -2)
            self.layout = np.array([width, height, 1, width], np.intp)
        (height, width), dtype = maps.shape[-2:], powers.dtype
        across, across_roots = plan(width, dtype)
        if (powers == powers[..., :1]).all():  # the transform along the rows then cancels
            across, powers = across[:0], powers[..., :1].repeat(8, -1) / height
        else:
            powers = _in_strips(powers.swapaxes(-1, -2)) / (height * width)
        self.plans = *plan(height, dtype), across, across_roots
        self.powers = np.ascontiguousarray(powers.reshape(len(powers), -1))
        strips = _in_strips(maps.swapaxes(1, 2))
        parts = np.empty((*strips.shape[:-1], 2, 8), dtype)
        parts[..., 0, :], parts[..., 1, :] = strips.real, strips.imag
        self.maps = parts.reshape(*strips.shape[:2], -1)
        padded = (height + 8) * (width + 8)
        self.room = 2 * self.maps.shape[2] + 2 * padded + 2 * POINT * (max(height, width) + 8)

    def normal(self, images: Array, which: Array, threads: int) -> Array:
        """`(items, sets, size)` to `(items, shares, sets, size)`, whose sum over shares it is.

        `which` is `(2, items)`: each one's maps, and its powers.
        """
        shares = min(-(-threads // len(images)), self.maps.shape[1])
        sums = np.empty((len(images), shares, *images.shape[1:]), images.dtype)
        workers = min(threads, len(images) * shares)
        scratch = aligned(workers, self.room, self.powers.dtype)
        launch(
            _normal, workers, images, sums, self.maps, self.powers, which, self.layout,
            *self.plans, scratch,
        )  # fmt: skip
        return sums
