"""The local cosine frame's analysis, clipping and synthesis in one pass, a row at a time."""

import numpy as np

from .runtime import inner, kernel

Array = np.ndarray


@inner(fastmath=True)
def _add(total: Array, factor: float, values: Array) -> None:
    for j in range(len(total)):
        total[j] += factor * values[j]


@kernel(fastmath=True)
def clipped(
    worker: int, workers: int, images: Array, results: Array, weights: Array, levels: Array,
    rows: Array, offsets: Array, across: Array, along: Array, scratch: Array,
) -> None:  # fmt: skip
    """Add Psi^H clip(Psi image, level * weights) to each result; both are padded and flat.

    A block is some pieces of rows, at `offsets`. `across` mixes the pieces, and `along` transforms
    within one. `weights` is `(images, bands, rows, width)`.
    """
    pieces, side, width = len(across), len(along), weights.shape[3]
    length = width + side - 1
    mixed, back, band = scratch[worker, 0], scratch[worker, 1], scratch[worker, 2, :width]
    for item in range(worker, len(images), workers):
        image, result, level = images[item], results[item], levels[item]
        for row in range(len(rows)):
            for a in range(pieces):
                mixed[:] = 0
                back[:] = 0
                for i in range(pieces):
                    _add(mixed, across[a, i], image[rows[row] + offsets[i] :])
                for b in range(side):
                    band[:] = 0
                    for j in range(side):
                        _add(band, along[b, j], mixed[j:])
                    weight = weights[item, a * side + b, row]
                    for j in range(width):
                        band[j] = max(min(band[j], level * weight[j]), -level * weight[j])
                    for j in range(side):
                        _add(back[j : j + width], along[b, j], band)
                for i in range(pieces):
                    start = rows[row] + offsets[i]
                    _add(result[start : start + length], across[a, i], back)
