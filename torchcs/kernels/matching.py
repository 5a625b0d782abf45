"""Block matching, in one image or from frame to frame.

An item is `(parts, frames, H, W)`, flattened. A block is named by the flat index of its corner in
the first part, and `pixels` holds the offsets of its pixels, in all parts, from there.
"""

import numpy as np

from .lanes import TILE, distance_tile
from .runtime import kernel
from .threads import launch

Array = np.ndarray
_ROWS, _COLUMNS = TILE


@kernel(fastmath={"reassoc"})
def _bound(distances: Array, count: int, guess: float) -> float:
    """A distance within which `count` candidates lie, and few more. Counting is vectorised."""
    low, high = 0.0, np.inf
    for _ in range(24):
        limit, within = distances.dtype.type(guess), np.int32(0)
        for j in range(len(distances)):
            within = np.int32(within + np.int32(distances[j] <= limit))
        if within < count:
            low = guess
        else:
            high = guess
            if within <= count + 2 + count // 8:
                break
        guess = 2 * guess if high == np.inf else (low + high) / 2
    return high


@kernel
def _nearest(
    image: Array, block: int, centre: int, pixels: Array, limits: Array, found: Array,
    distances: Array, best: Array, listed: Array,
) -> None:  # fmt: skip
    """Fill `found` with the corners around `centre` whose blocks are most like `block`."""
    width, area, last_row, last_column, radius = (
        limits[0],
        limits[1],
        limits[2],
        limits[3],
        limits[4],
    )
    row, column, count = centre % area // width, centre % width, len(found)
    top, left = max(row - radius, 0), max(column - radius, 0)
    rows, columns = (
        min(row + radius, last_row) + 1 - top,
        min(column + radius, last_column) + 1 - left,
    )
    first, pitch = centre + (top - row) * width + left - column, -(-columns // _COLUMNS) * _COLUMNS
    for r in range(0, rows, _ROWS):
        for c in range(0, columns, _COLUMNS):
            at = first + r * width + c
            distance_tile(image, block, at, width, pixels, distances, r * pitch + c, pitch)
    for r in range(rows):
        for c in range(columns, pitch):
            distances[r * pitch + c] = np.inf
    if block == centre:  # the block itself comes first
        distances[(row - top) * pitch + column - left] = -1
    guess = max(distances[0], distances[(rows - 1) * pitch + columns - 1], 1e-30) / 2
    bound, kept = _bound(distances[: rows * pitch], count, guess), 0
    for j in range(rows * pitch):
        listed[np.uint64(kept)] = j
        kept += distances[j] <= bound
    for t in range(count):
        best[t], found[t] = np.inf, (row - top) * pitch + column - left
    for k in range(kept):
        distance, t = distances[listed[k]], min(k, count - 1)
        if distance < best[t]:
            while t > 0 and best[t - 1] > distance:
                best[t], found[t] = best[t - 1], found[t - 1]
                t -= 1
            best[t], found[t] = distance, listed[k]
    for t in range(count):
        found[t] = first + np.uint32(found[t]) // np.uint32(pitch) * (width - pitch) + found[t]


@kernel
def _match(
    worker: int, workers: int, images: Array, corners: Array, pixels: Array, limits: Array,
    matches: Array, distances: Array, best: Array, listed: Array,
) -> None:  # fmt: skip
    area, frames, span = limits[1], limits[5], matches.shape[2]
    tasks = len(images) * len(corners)
    for task in range(worker * tasks // workers, (worker + 1) * tasks // workers):
        image, corner = images[task // len(corners)], corners[task % len(corners)]
        found, frame = matches[task // len(corners), task % len(corners)], corner // area
        own = frame - min(max(frame - span // 2, 0), frames - span)
        for turn in range(span):  # the block's own frame, the later ones, then the earlier ones
            place = own + turn if own + turn < span else span - 1 - turn
            way = np.sign(place - own)
            centre = found[place - way, 0] + way * area if turn else corner
            _nearest(
                image, corner, centre, pixels, limits, found[place],
                distances[worker], best[worker], listed[worker],
            )  # fmt: skip


def match(
    images: Array, corners: Array, pixels: Array, block: tuple[int, int], radius: int, span: int,
    count: int, threads: int,
) -> Array:  # fmt: skip
    """`(items, corners, span * count)`: each block's nearest neighbours in `span` frames."""
    items, parts, frames, height, width = images.shape
    spare = _ROWS * width + _COLUMNS  # tiles read past the end
    padded = np.pad(images.reshape(items, -1), ((0, 0), (0, spare)))
    pixels = (np.arange(parts)[:, None] * frames * height * width + pixels).ravel()
    limits = [width, height * width, height - block[0], width - block[1], radius, frames]
    matches = np.empty((items, len(corners), span, count), np.intp)
    window = (min(2 * radius, height) + _ROWS) * (min(2 * radius, width) + _COLUMNS) + 16
    launch(
        _match, threads, padded, corners, pixels, np.array(limits, np.intp), matches,
        np.empty((threads, window), images.dtype), np.empty((threads, count + 16), images.dtype),
        np.empty((threads, window), np.int32),
    )  # fmt: skip
    return matches.reshape(items, len(corners), -1)
