"""Shrinkage of the singular values of groups of blocks, without finding them.

A group is laid out with its shorter side along the rows, so that its Gram matrix is the small one.
Matrices are places in one array `work`, and are padded with zeros to multiples of 8 both ways.
"""

import numpy as np

from .buffers import aligned
from .lanes import product_tile, scale_lanes, transpose_tile
from .runtime import kernel
from .threads import launch

Array = np.ndarray


@kernel
def _add_panel(
    work: Array, a: int, down: int, along: int, b: int, out: int, n: int, columns: int, terms: int
) -> None:
    """out += A B in 8 rows of length `n`, up to `columns`. A[r, t] = work[a + r down + t along]"""
    for j in range(0, columns - 8, 16):
        for r in range(0, 8, 4):
            product_tile(
                4, 16, 1, work, a + r * down, down, along, b + j, out + r * n + j, n, terms
            )
    if columns % 16:
        product_tile(8, 8, 1, work, a, down, along, b + columns - 8, out + columns - 8, n, terms)


@kernel
def _add_symmetric(work: Array, a: int, b: int, out: int, n: int, terms: int) -> None:
    """out += A^T B, which is known to be symmetric."""
    for r in range(0, n, 8):
        _add_panel(work, a + r, 1, n, b, out + r * n, n, r + 8, terms)
        for j in range(0, r, 8):
            transpose_tile(work, out + r * n + j, n, out + j * n + r, n)


@kernel(forceinline=True)
def _assign(work: Array, out: int, source: int, size: int, factor: float) -> None:
    for j in range(0, size, 8):
        scale_lanes(0, work, out + j, work, source + j, factor, None, 0)


@kernel
def _clear(work: Array, start: int, size: int) -> None:
    for j in range(size):
        work[np.uint64(start + j)] = 0


@kernel(forceinline=True)
def _shift(work: Array, matrix: int, n: int, amount: float) -> float:
    """Add to the diagonal, and return its sum."""
    trace = 0.0
    for k in range(matrix, matrix + n * n, n + 1):
        work[np.uint64(k)] += amount
        trace += work[np.uint64(k)]
    return trace


@kernel
def _transpose(work: Array, source: int, out: int, rows: int, columns: int) -> None:
    for r in range(0, rows, 8):
        for c in range(0, columns, 8):
            transpose_tile(work, source + r * columns + c, columns, out + c * rows + r, rows)


@kernel
def _sweep(work: Array, m: int, u: int, v: int, n: int) -> None:
    """Turn a positive definite M, whose entries are below 1, into 2 - M^-1.

    Gauss-Jordan elimination of pivot d adds -u u^T / d, where u is the pivot's row with d - 1 in
    the pivot's place. The rows u are found first, so that all of them are added in one product.
    """
    _assign(work, u, m, n * n, 1.0)
    for panel in range(0, n, 8):
        _add_panel(work, v + panel, 1, n, u, u + panel * n, n, n, panel)
        for k in range(panel, panel + 8):
            factors, above, row = v + panel * n + k, u + panel * n, u + k * n
            for j in range(0, n - 8, 16):
                product_tile(1, 16, 1, work, factors, 0, n, above + j, row + j, n, k - panel)
            if n % 16:
                product_tile(1, 8, 1, work, factors, 0, n, above + n - 8, row + n - 8, n, k - panel)
            pivot = work[np.uint64(row + k)]
            _assign(work, v + k * n, row, n, -1 / pivot)
            work[np.uint64(row + k)], work[np.uint64(v + k * n + k)] = pivot - 1, 1 / pivot - 1
    _add_symmetric(work, v, u, m, n, n)


@kernel
def _shrink(work: Array, y: int, out: int, rows: int, n: int, tau: float, floor: float) -> None:
    """out = Y F for the `rows` x `n` matrix Y, with F = 3 T^2 - 2 T^3 and T = G (G + tau)^-1."""
    size = n * n
    t, square, f = 2 * rows * n, 2 * rows * n + size, 2 * rows * n + 2 * size
    _clear(work, t, size)
    _add_symmetric(work, y, y, t, n, rows)
    trace = _shift(work, t, n, 0.0)
    tau += floor * trace + 1e-30
    share = tau / (trace + tau)
    _assign(work, t, t, size, 1 / (trace + tau))
    _shift(work, t, n, share)
    _sweep(work, t, square, f, n)
    _assign(work, t, t, size, share)
    _shift(work, t, n, 1 - 2 * share)
    _clear(work, square, size)
    _add_symmetric(work, t, t, square, n, n)
    _assign(work, f, square, size, 3.0)
    _assign(work, t, t, size, -2.0)
    _add_symmetric(work, square, t, f, n, n)
    _clear(work, out, rows * n)
    for r in range(0, rows, 8):
        _add_panel(work, y + r * n, n, 1, f, out + r * n, n, n, n)


@kernel
def _filter(
    worker: int, workers: int, images: Array, matches: Array, runs: Array, window: Array,
    taus: Array, floor: float, sums: Array, covers: Array, scratch: Array,
) -> None:  # fmt: skip
    stripes, groups, members, area = sums.shape[1], matches.shape[1], matches.shape[2], runs[1, -1]
    height, pitch, work = members + -members % 8, area + -area % 8, scratch[worker]
    other, mean, count = height * pitch, len(work) - pitch - 8, runs.shape[1] - 1
    for task in range(worker, len(images) * stripes, workers):
        item, stripe = task // stripes, task % stripes
        image, total, cover = images[item], sums[item, stripe], covers[item, stripe]
        for group in range(stripe * groups // stripes, (stripe + 1) * groups // stripes):
            corners = matches[item, group]
            for k in range(members):
                corner, row = corners[k], k * pitch
                scale_lanes(0, work, row + pitch - 8, window, 0, 0.0, None, 0)
                for r in range(count):
                    scale_lanes(
                        0,
                        work,
                        row + runs[1, r],
                        image,
                        corner + runs[0, r],
                        1.0,
                        window,
                        8 * (count + r),
                    )
            _clear(work, members * pitch, other - members * pitch)
            for j in range(0, pitch, 8):
                scale_lanes(0, work, mean + j, work, j, 1 / members, None, 0)
                for k in range(1, members):
                    scale_lanes(1, work, mean + j, work, k * pitch + j, 1 / members, None, 0)
                for k in range(members):
                    scale_lanes(1, work, k * pitch + j, work, mean + j, -1.0, None, 0)
            if height >= pitch:
                _shrink(work, 0, other, height, pitch, taus[item], floor)
            else:
                _transpose(work, 0, other, height, pitch)
                _shrink(work, other, 0, pitch, height, taus[item], floor)
                _transpose(work, 0, other, pitch, height)
            for k in range(members):
                for j in range(0, pitch, 8):
                    scale_lanes(1, work, other + k * pitch + j, work, mean + j, 1.0, None, 0)
            for k in range(members):
                corner, row = corners[k], other + k * pitch
                cover[corner] += 1
                for r in range(count):
                    scale_lanes(
                        1, total, corner + runs[0, r], work, row + runs[1, r], 1.0, window, 8 * r
                    )


def _runs(pixels: Array, window: Array) -> tuple[Array, Array]:
    """A block as runs of up to 8 neighbours: their places in the image and in the block.

    With them come 8 weights for each, zero beyond its end: the window's, and then plain ones.
    """
    starts = [0]
    for t in range(1, len(pixels)):
        if pixels[t] != pixels[t - 1] + 1 or t - starts[-1] == 8:
            starts.append(t)
    places = np.array([*starts, len(pixels)])
    lanes = places[:-1, None] + np.arange(8)
    inside = lanes < places[1:, None]
    weights = np.stack([window.take(lanes, mode="clip") * inside, inside]).astype(window.dtype)
    return np.stack([pixels.take(places, mode="clip"), places]), weights.ravel()


def shrink(
    floor: float, images: Array, matches: Array, pixels: Array, window: Array, taus: Array,
    threads: int,
) -> tuple[Array, Array]:  # fmt: skip
    """The filtered blocks' tapered sum `(items, parts, size)`, and their number by corner."""
    items, parts, size = images.shape
    pixels = (np.arange(parts)[:, None] * size + pixels).ravel()
    padded = np.pad(images.reshape(items, -1), ((0, 0), (0, 8)))  # vectors reach past the end
    sums = np.zeros((items, threads, padded.shape[1]), images.dtype)
    covers = np.zeros((items, threads, size), images.dtype)
    n, rows = sorted(side + -side % 8 for side in (len(pixels), matches.shape[2]))
    scratch = aligned(threads, 2 * rows * n + 3 * n * n + rows + 16, images.dtype)
    scratch[:] = 0
    launch(
        _filter, threads, padded, matches, *_runs(pixels, np.tile(window, parts)), taus, floor,
        sums, covers, scratch,
    )  # fmt: skip
    return sums.sum(1)[:, :-8].reshape(images.shape), covers.sum(1)
