"""Periodic orthonormal wavelet transforms of up to three axes.

Every pass, forward or adjoint and along any axis, is `filter_pair`: two weighted sums of the
same shifted copies of an array. Arrays are flat and addressed by offset.
"""

import numpy as np

from .lanes import filter_pair
from .runtime import kernel

Array = np.ndarray


@kernel(forceinline=True)
def copy(source: Array, start: int, out: Array, at: int, n: int) -> None:
    for j in range(n):  # unsigned indices skip the test for negative ones, so this vectorises
        out[np.uint64(at + j)] = source[np.uint64(start + j)]


@kernel(forceinline=True)
def _wrap(line: Array, start: int, n: int, margin: int) -> None:
    """Extend `line[start : start + n]` periodically, several times over if it is short."""
    for j in range(margin):
        line[np.uint64(start + n + j)] = line[np.uint64(start + j)]
        line[np.uint64(start - 1 - j)] = line[np.uint64(start - 1 - j + n)]


@kernel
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
        copy(source, at + before * pitch, out, at + after * pitch, width)


@kernel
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
            copy(source, at, line, a, half)
            copy(source, at + n - half, line, b, half)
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


@kernel
def pyramid(
    source: Array, out: Array, shape: Array, levels: int,
    bank: Array, offsets: Array, adjoint: bool, scratch: Array,
) -> None:  # fmt: skip
    """The whole transform, with as many taps as `offsets` has places. `source` may be `out`."""
    pitch, plane = shape[2], shape[1] * shape[2]
    line = scratch[len(out) :]
    for step in range(levels):
        level = levels - 1 - step if adjoint else step
        depth = -(-shape[0] >> level)
        height, width = -(-shape[1] >> level), -(-shape[2] >> level)
        spare = scratch[: len(out)]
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
        source = out
