"""Periodic orthonormal wavelet transforms of up to three axes, for several bases at once.

Every pass, forward or adjoint and along any axis, is `filter_pair`: two weighted sums of the
same shifted copies of an array. Arrays are flat and addressed by offset.
"""

from typing import Any

import numpy as np
from numba import prange

from .lanes import filter_pair
from .runtime import kernel, launch

Array = np.ndarray


@kernel(_nrt=False, forceinline=True)
def _copy(source: Array, start: int, out: Array, at: int, n: int) -> None:
    for j in range(n):  # unsigned indices skip the test for negative ones, so this vectorises
        out[np.uint64(at + j)] = source[np.uint64(start + j)]


@kernel(_nrt=False, forceinline=True)
def _wrap(line: Array, start: int, n: int, margin: int) -> None:
    """Extend `line[start : start + n]` periodically, several times over if it is short."""
    for j in range(margin):
        line[np.uint64(start + n + j)] = line[np.uint64(start + j)]
        line[np.uint64(start - 1 - j)] = line[np.uint64(start - 1 - j + n)]


@kernel(_nrt=False)
def _across(
    source: Array, out: Array, at: int, n: int, pitch: int, width: int,
    bank: Array, offsets: Array, adjoint: bool,
) -> None:  # fmt: skip
    """One level across `n` rows of `width` samples that lie `pitch` apart."""
    half, taps = n // 2, len(offsets)
    details = n - half
    for k in range(half):
        row = (2 * k - taps // 2 + 1) % (2 * half)
        if adjoint:
            source_row = k
            for t in range(taps // 2):
                offsets[2 * t] = at + source_row * pitch
                offsets[2 * t + 1] = at + (details + source_row) * pitch
                source_row = (source_row if source_row else half) - 1
            first, second = row, (row + 1 if row + 1 < 2 * half else 0)
        else:
            for t in range(taps):
                offsets[t] = at + row * pitch
                row = row + 1 if row + 1 < 2 * half else 0
            first, second = k, details + k
        filter_pair(source, offsets, bank, out, at + first * pitch, at + second * pitch, width)
    if n % 2:
        before, after = (half, n - 1) if adjoint else (n - 1, half)
        _copy(source, at + before * pitch, out, at + after * pitch, width)


@kernel(_nrt=False)
def _along(
    source: Array, out: Array, start: int, n: int, pitch: int, rows: int,
    bank: Array, offsets: Array, adjoint: bool, line: Array,
) -> None:  # fmt: skip
    """One level along each of `rows` rows of `n` samples. `source` may be `out`."""
    half, taps = n // 2, len(offsets)
    shift, margin = taps // 2 - 1, taps // 4
    a, b = margin, half + 3 * margin  # where `line` holds the two phases, or the two bands
    c = 2 * half + 4 * margin
    for t in range(taps):
        if adjoint:
            offsets[t] = (b if t % 2 else a) + (shift + 1) // 2 - t // 2
        else:
            offsets[t] = (b if (t - shift) % 2 else a) + (t - shift) // 2
    for row in range(rows):
        at = start + row * pitch
        odd_one = source[at + (half if adjoint else n - 1)]
        if adjoint:
            _copy(source, at, line, a, half)
            _copy(source, at + n - half, line, b, half)
        else:
            for j in range(half):
                line[np.uint64(a + j)] = source[np.uint64(at + 2 * j)]
                line[np.uint64(b + j)] = source[np.uint64(at + 2 * j + 1)]
        _wrap(line, a, half, margin)
        _wrap(line, b, half, margin)
        if adjoint:
            # With an odd shift the pairs straddle: the second output lands one place on.
            late = shift % 2
            filter_pair(line, offsets, bank, line, c, c + half + 1, half)
            line[c + half] = line[c + 2 * half]
            even, odd = (c + half, c) if late else (c, c + half + 1)
            for j in range(half):
                out[np.uint64(at + 2 * j)] = line[np.uint64(even + j)]
                out[np.uint64(at + 2 * j + 1)] = line[np.uint64(odd + j)]
        else:
            filter_pair(line, offsets, bank, out, at, at + n - half, half)
        if n % 2:
            out[at + (n - 1 if adjoint else half)] = odd_one


@kernel(_nrt=False)
def _level(
    source: Array, out: Array, shape: Array, level: int,
    bank: Array, offsets: Array, adjoint: bool, scratch: Array,
) -> None:  # fmt: skip
    """One level over every axis of the approximation's corner. `source` may be `out`."""
    pitch, plane = shape[2], shape[1] * shape[2]
    depth = -(-shape[0] >> level)
    height, width = -(-shape[1] >> level), -(-shape[2] >> level)
    spare, line = scratch[: len(out)], scratch[len(out) :]
    if depth > 1:
        for row in range(height):
            _across(source, spare, row * pitch, depth, plane, width, bank, offsets, adjoint)
        source, spare = spare, out
    for sheet in range(depth):
        at, current = sheet * plane, source
        if height > 1:
            _across(source, spare, at, height, pitch, width, bank, offsets, adjoint)
            current = spare
        if width > 1:
            _along(current, out, at, width, pitch, height, bank, offsets, adjoint, line)
        else:
            for row in range(height):
                out[at + row * pitch] = current[at + row * pitch]


@kernel(_nrt=False)
def _work(
    worker: int, workers: int, source: Array, out: Array, shape: Array, levels: int,
    banks: Array, taps: Array, adjoint: bool, scratch: Array, offsets: Array,
) -> None:  # fmt: skip
    """Transform this worker's share of the (item, group of bases) pairs."""
    size, bases = source.shape[2], len(taps)
    groups = out.shape[1]
    space = scratch[worker, size:]
    for task in range(worker, len(source) * groups, workers):
        item, group = task // groups, task % groups
        result = out[item, group]
        for basis in range(group, bases, groups):
            start = source[item, basis if adjoint else 0]
            target = result if basis == group else scratch[worker, :size]
            if adjoint or taps[basis] == 0:
                _copy(start, 0, target, 0, size)
            for step in range(levels if taps[basis] else 0):
                level = levels - 1 - step if adjoint else step
                current = target if adjoint or step else start
                places = offsets[worker, : taps[basis]]
                _level(current, target, shape, level, banks[basis], places, adjoint, space)
            if basis != group:
                for j in range(size):
                    result[j] += target[j]


@kernel(parallel=True)
def _threaded(
    workers: int, source: Array, out: Array, shape: Array, levels: int,
    banks: Array, taps: Array, adjoint: bool, scratch: Array, offsets: Array,
) -> None:  # fmt: skip
    for worker in prange(workers):
        _work(
            np.intp(worker), workers, source, out, shape, levels,
            banks, taps, adjoint, scratch, offsets,
        )  # fmt: skip


def pack(filters: list[Array], adjoint: bool, dtype: Any) -> tuple[Array, Array]:
    """Lay `(2, taps)` low- and high-pass filters out for `transform`; no taps means Dirac."""
    taps = np.array([pair.shape[1] for pair in filters], np.intp)
    banks = np.zeros((len(filters), 2 * max(taps.max(), 1)), dtype)
    for bank, pair in zip(banks, filters):
        # The adjoint makes even and odd samples, each from both bands in turn.
        ordered = pair.reshape(2, -1, 2).transpose(2, 1, 0) if adjoint and pair.size else pair
        bank[: pair.size] = ordered.ravel()
    return banks, taps


def transform(
    source: Array, out: Array, shape: tuple[int, ...], levels: int,
    packed: tuple[Array, Array], adjoint: bool, threads: int,
) -> None:  # fmt: skip
    """Fill `out`, for signals of `shape` flattened to `size` samples.

    Forward: `(items, 1, size)` to `(items, bases, size)`. Adjoint: `(items, bases, size)` to
    `(items, groups, size)`, whose sum over groups is the result; each group is one thread's.
    """
    banks, taps = packed
    tasks = out.shape[0] * out.shape[1]
    workers = min(threads, tasks)
    scratch = np.empty(
        (workers, 2 * (source.shape[2] + shape[-1] + banks.shape[1]) + 16), out.dtype
    )
    offsets = np.empty((workers, banks.shape[1] + 16), np.intp)
    sizes = np.array((1, 1, *shape)[-3:], np.intp)
    launch(
        _work,
        _threaded,
        workers,
        source,
        out,
        sizes,
        levels,
        banks,
        taps,
        adjoint,
        scratch,
        offsets,
    )
