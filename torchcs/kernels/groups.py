"""Hard thresholding of groups of blocks in a 3-D transform.

An image is `(parts, H, W)`, flattened; a complex one has two parts. A block is named by the flat
index of its corner, and `pixels` holds the offsets of its pixels from there.
"""

import numpy as np

from .lanes import filter_lanes
from .runtime import kernel
from .threads import launch

Array = np.ndarray
_LANES = 32  # groups that are transformed at once


@kernel
def _along_axis(
    source: Array, out: Array, total: int, n: int, inner: int, matrix: Array, offsets: Array
) -> None:
    """Multiply the middle axis of `(outer, n, inner)` by a square matrix, two rows at a time."""
    for t in range(n):
        offsets[t] = t * inner
    for outer in range(0, total, n * inner):
        for j in range(outer, outer + inner, _LANES):
            for row in range(0, n, 2):
                # An odd last row has no partner, so that result goes to the spare end.
                second = j + (row + 1) * inner if row + 1 < n else total
                filter_lanes(
                    _LANES, source, j, offsets[:n], matrix[row * n :], out, j + row * inner, second
                )


@kernel(fastmath=True)
def _filter(
    worker: int, workers: int, images: Array, matches: Array, pixels: Array, sizes: Array,
    matrices: Array, window: Array, thresholds: Array, sums: Array, scratch: Array, offsets: Array,
) -> None:  # fmt: skip
    parts, stripes, groups = images.shape[1], sums.shape[1], matches.shape[1]
    count, area = sizes[0], len(pixels)
    part_size = count * area * _LANES
    total = parts * part_size
    a, b = scratch[worker, : total + _LANES], scratch[worker, total + _LANES : 2 * (total + _LANES)]
    kept = scratch[worker, 2 * (total + _LANES) :]
    for task in range(worker, len(images) * stripes, workers):
        item, stripe = task // stripes, task % stripes
        limit, end = thresholds[item] ** 2, (stripe + 1) * groups // stripes
        for first in range(stripe * groups // stripes, end, _LANES):
            lanes = min(_LANES, end - first)
            for part in range(parts):
                image = images[item, part]
                for member in range(count):
                    at = part * part_size + member * area * _LANES
                    for lane in range(lanes):
                        corner = matches[item, first + lane, member]
                        for t in range(area):
                            a[np.uint64(at + t * _LANES + lane)] = image[
                                np.uint64(corner + pixels[t])
                            ]
            for inverse in range(2):
                inner = part_size
                for axis in range(3):
                    inner //= sizes[axis]
                    _along_axis(
                        a, b, total, sizes[axis], inner, matrices[inverse, axis], offsets[worker]
                    )
                    a, b = b, a
                if inverse:
                    break
                for lane in range(_LANES):
                    kept[lane] = 1  # the group's mean always stays
                other = (parts - 1) * part_size
                for at in range(_LANES, part_size, _LANES):
                    real, imaginary = a[at : at + _LANES], a[at + other : at + other + _LANES]
                    if parts == 1:
                        for lane in range(_LANES):
                            keep = np.float32(real[lane] * real[lane] > limit)
                            real[lane] *= keep
                            kept[lane] += keep
                    else:
                        for lane in range(_LANES):
                            keep = np.float32(real[lane] ** 2 + imaginary[lane] ** 2 > limit)
                            real[lane] *= keep
                            imaginary[lane] *= keep
                            kept[lane] += keep
            for lane in range(lanes):
                weight = 1 / kept[lane]
                for member in range(count):
                    corner = matches[item, first + lane, member]
                    sums[item, stripe, parts, corner] += weight
                    for part in range(parts):
                        out = sums[item, stripe, part]
                        at = part * part_size + member * area * _LANES + lane
                        for t in range(area):
                            out[np.uint64(corner + pixels[t])] += (
                                weight * window[t] * a[np.uint64(at + t * _LANES)]
                            )


def threshold(
    transforms: list[Array], images: Array, matches: Array, pixels: Array, window: Array,
    thresholds: Array, threads: int,
) -> tuple[Array, Array]:  # fmt: skip
    """The filtered blocks' weighted sum `(items, parts, size)`, and the weights by corner."""
    items, parts = images.shape[:2]
    sizes = np.array([len(matrix) for matrix in transforms], np.intp)
    matrices = np.zeros((2, 3, (sizes.max() + 1) * sizes.max()), images.dtype)
    for axis, matrix in enumerate(transforms):
        matrices[:, axis, : matrix.size] = matrix.ravel(), matrix.T.ravel()
    sums = np.zeros((items, threads, parts + 1, images.shape[2]), images.dtype)
    scratch = np.zeros((threads, (2 * parts * sizes.prod() + 3) * _LANES), images.dtype)
    offsets = np.empty((threads, sizes.max() + 16), np.intp)
    launch(
        _filter, threads, images, matches, pixels, sizes,
        matrices, window, thresholds, sums, scratch, offsets,
    )  # fmt: skip
    total = sums.sum(1)
    return total[:, :-1], total[:, -1]
