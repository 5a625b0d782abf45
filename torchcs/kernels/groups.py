"""Block matching, and hard thresholding of groups of blocks in a 3-D transform.

An image is `(parts, H, W)`, flattened; a complex one has two parts. A block is named by the flat
index of its corner, and `pixels` holds the offsets of its pixels from there.
"""

import numpy as np

from .lanes import distance_lanes, filter_lanes
from .runtime import kernel
from .threads import launch

Array = np.ndarray
_WINDOW = 48  # candidates in a row whose distances are found at once
_LANES = 32  # groups that are transformed at once


@kernel
def _match(
    worker: int, workers: int, images: Array, corners: Array, pixels: Array, limits: Array,
    matches: Array, scratch: Array,
) -> None:  # fmt: skip
    width, last_row, last_column, radius = limits[0], limits[1], limits[2], limits[3]
    count, size = matches.shape[2], len(pixels)
    block, distances = scratch[worker, :size], scratch[worker, size : size + _WINDOW]
    best = scratch[worker, size + _WINDOW :]
    for task in range(worker, len(images) * len(corners), workers):
        image, corner = images[task // len(corners)], corners[task % len(corners)]
        found = matches[task // len(corners), task % len(corners)]
        for t in range(size):
            block[t] = image[corner + pixels[t]]
        for t in range(count):
            best[t], found[t] = np.inf, corner
        row, column = corner // width, corner % width
        left, right = max(column - radius, 0), min(column + radius, last_column) + 1
        for r in range(max(row - radius, 0), min(row + radius, last_row) + 1):
            for start in range(r * width + left, r * width + right, _WINDOW):
                distance_lanes(_WINDOW, image, start, pixels, block, distances, 0, 0)
                worst = best[count - 1]
                for j in range(min(_WINDOW, r * width + right - start)):
                    if distances[j] < worst and start + j != corner and count > 1:
                        t = count - 1
                        while t > 1 and best[t - 1] > distances[j]:  # place 0 is the block itself
                            best[t], found[t] = best[t - 1], found[t - 1]
                            t -= 1
                        best[t], found[t] = distances[j], start + j
                        worst = best[count - 1]


def match(
    images: Array,
    corners: Array,
    pixels: Array,
    block: tuple[int, int],
    radius: int,
    count: int,
    threads: int,
) -> Array:
    """`(items, corners, count)`: each block, then its nearest neighbours within `radius`."""
    items, parts, height, width = images.shape
    padded = np.pad(images.reshape(items, -1), ((0, 0), (0, _WINDOW)))  # vectors read past the end
    pixels = (np.arange(parts)[:, None] * height * width + pixels).ravel()
    limits = np.array([width, height - block[0], width - block[1], radius], np.intp)
    matches = np.empty((items, len(corners), count), np.intp)
    scratch = np.empty((threads, len(pixels) + _WINDOW + count + 32), images.dtype)
    launch(_match, threads, padded, corners, pixels, limits, matches, scratch)
    return matches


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
    images: Array, matches: Array, pixels: Array, transforms: list[Array], window: Array,
    thresholds: Array, threads: int,
) -> Array:  # fmt: skip
    """`(items, parts + 1, H * W)`: the filtered blocks' weighted sum, then weights by corner."""
    items, parts = images.shape[:2]
    sizes = np.array([len(matrix) for matrix in transforms], np.intp)
    matrices = np.zeros((2, 3, (sizes.max() + 1) * sizes.max()), images.dtype)
    for axis, matrix in enumerate(transforms):
        matrices[:, axis, : matrix.size] = matrix.ravel(), matrix.T.ravel()
    flat = images.reshape(items, parts, -1)
    sums = np.zeros((items, threads, parts + 1, flat.shape[2]), images.dtype)
    scratch = np.zeros((threads, (2 * parts * sizes.prod() + 3) * _LANES), images.dtype)
    offsets = np.empty((threads, sizes.max() + 16), np.intp)
    launch(
        _filter, threads, flat, matches, pixels, sizes,
        matrices, window, thresholds, sums, scratch, offsets,
    )  # fmt: skip
    return sums.sum(1)
