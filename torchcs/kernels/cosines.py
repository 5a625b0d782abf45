"""The local cosine frame's analysis, clipping and synthesis in one pass, a row at a time.

A block is some pieces of rows. One transform mixes the pieces, and another runs within each.
"""

import functools
from typing import Any

import numpy as np
from numba import types

from .buffers import aligned
from .lanes import Vectors, indices
from .runtime import intrinsic, kernel
from .threads import launch
from .wavelet import copy
from .weights import neighbours

Array = np.ndarray
Matrix = tuple[tuple[float, ...], ...]


def _times(v: Vectors, matrix: Any, vectors: list[Any]) -> list[Any]:
    totals = [v.total() for _ in matrix]
    for total, row in zip(totals, matrix):
        for factor, vector in zip(row, vectors):
            v.add_product(total, v.vector([float(factor)] * 8), vector)
    return list(map(v.builder.load, totals))


def _mixer(matrix: Any, adds: bool) -> Any:
    """work[targets[r] + j] = sum_t matrix[r, t] work[sources[t] + j] for 8 lanes; or +=."""

    @intrinsic
    def mix(context, work, targets, sources, j):  # type: ignore[no-untyped-def]
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            v, j = Vectors(context, builder, signature, values, 8), values[3]
            places = [
                [builder.add(v.entry(array, j.type(t)), j) for t in range(count)]
                for array, count in ((1, len(matrix)), (2, len(matrix[0])))
            ]
            for place, mixed in zip(
                places[0], _times(v, matrix, [v.load(0, p) for p in places[1]])
            ):
                v.store(v.total(builder.fadd(mixed, v.load(0, place)) if adds else mixed), 0, place)

        return types.void(*indices(work, targets, sources, j)), generate

    return mix


def _clipper(along: Any) -> Any:
    """The blocks that start in 8 lanes at `at`, clipped; their t-th pixels go to row t of `to`."""

    @intrinsic
    def clip(context, work, at, to, pitch, weights, start, step, level):  # type: ignore[no-untyped-def]
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            _, at, to, pitch, _, start, step, level = values
            v, clipped = Vectors(context, builder, signature, values, 8), []
            pixels = [v.load(0, builder.add(at, at.type(t))) for t in range(len(along))]
            for b, band in enumerate(_times(v, along, pixels)):
                bound = builder.fmul(v.everywhere(level), v.load(4, v.index(start, b, step)))
                for sign, limit in ((">", bound), ("<", builder.fneg(bound))):
                    band = builder.select(builder.fcmp_ordered(sign, band, limit), limit, band)
                clipped.append(band)
            for t, pixel in enumerate(_times(v, along.T, clipped)):
                v.store(v.total(pixel), 0, v.index(to, t, pitch))

        return types.void(*indices(work, at, to, pitch, weights, start, step, level)), generate

    return clip


@functools.cache
def _kernel(across: Matrix, along: Matrix) -> Any:
    """Compiled for one size of block, whose cosines are then constants."""
    pieces, side = len(across), len(along)
    there, back = _mixer(np.array(across), False), _mixer(np.array(across).T, True)
    clip, overlap = _clipper(np.array(along)), _mixer(np.ones((1, side)), False)

    @kernel
    def clipped(
        worker: int, workers: int, images: Array, results: Array, weights: Array, levels: Array,
        sources: Array, places: Array, scratch: Array,
    ) -> None:  # fmt: skip
        rows, width, work = images.shape[1], images.shape[2], scratch[worker]
        pitch, length = places[0, 1] - places[0, 0], width + side - 1
        total, spread = rows * pitch, places[1, 0]
        mixed, shifted = places[0, :pieces], places[1, :side]
        for item in range(worker, len(images), workers):
            for j in range(total, len(work)):
                work[np.uint64(j)] = 0
            for row in range(rows):
                copy(images[item, row], 0, work, row * pitch, width)
                copy(images[item, row], 0, work, row * pitch + width, side - 1)
            bounds, level = weights[item], levels[item]
            for row in range(rows):
                for start in range(0, length, 8):
                    there(work, mixed, sources[row], min(start, length - 8))
                for a in range(pieces):
                    first = (a * side * rows + row) * width
                    for start in range(0, width, 8):  # the last vector overlaps the one before
                        j = min(start, width - 8)
                        clip(
                            work,
                            mixed[a] + j,
                            spread + j,
                            pitch,
                            bounds,
                            first + j,
                            rows * width,
                            level,
                        )
                    for j in range(0, length, 8):
                        overlap(work, mixed[a:], shifted, j)
                for j in range(0, length, 8):
                    back(work[total:], sources[row], places[2], j)
            for row in range(rows):
                copy(work, total + row * pitch, results[item, row], 0, width)
                for j in range(side - 1):
                    results[item, row, j] += work[total + row * pitch + width + j]

    clipped.made_for = across, along  # which tells the files on disk apart
    return clipped


@functools.lru_cache(16)
def _layout(shape: tuple[int, ...], block: tuple[int, ...]) -> tuple[Array, Array, int]:
    """Where the pieces of each row's blocks lie; the places of the spare rows; the room for all."""
    pieces, side = int(np.prod(block[:-1])), block[-1]
    pitch = -(-(shape[-1] + 2 * side) // 8) * 8
    sources = neighbours(shape[:-1], [range(n) for n in block[:-1]]) * pitch
    total, count = len(sources) * pitch, np.arange(max(pieces, side, 2))
    mixed = 2 * total + count * pitch
    shifted = mixed[-1] + 2 * pitch + count * (pitch - 1)
    return sources, np.stack([mixed, shifted, mixed - total]), int(shifted[-1]) + 2 * pitch


def clip(
    images: Array, weights: Array, levels: Array, block: tuple[int, ...], across: Matrix,
    along: Matrix, threads: int,
) -> Array:  # fmt: skip
    """Psi^H clip(Psi image, level * weights) for `(items, *shape)`, 8 and a block wide at least."""
    sources, places, room = _layout(images.shape[1:], block)
    rows = images.reshape(len(images), len(sources), -1)
    results, workers = np.empty_like(rows), min(threads, len(rows))
    launch(
        _kernel(across, along), workers, rows, results, weights.reshape(len(rows), -1), levels,
        sources, places, aligned(workers, room, rows.dtype),
    )  # fmt: skip
    return results.reshape(images.shape)
