"""Several wavelet bases at once: analysis, synthesis, or a dual ascent step between the two.

One compiled loop serves all three, which keeps the first call short. It finishes one basis before
it starts the next, so the coefficients of an ascent step never leave the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from .buffers import empty
from .runtime import kernel
from .threads import launch
from .wavelet import copy, pyramid

Array = np.ndarray


@kernel(fastmath={"contract", "arcp", "nsz"})
def _ascend(work: Array, old: Array, new: Array, bound: Array, relaxation: float) -> None:
    """With u = clip(old + work): `new` is old + relaxation (u - old), and `work` becomes 2 u - old.

    Complex duals are interleaved, and `work` has the real parts first.
    """
    size = len(bound)
    if len(work) == size:
        for j in range(size):
            change = min(max(old[j] + work[j], -bound[j]), bound[j]) - old[j]
            new[j], work[j] = old[j] + relaxation * change, old[j] + change + change
        return
    # Three loops, because the compiler vectorises each of them and not their union.
    imaginary, half = work[size:], relaxation * np.float32(0.5)
    for j in range(size):
        a, b = old[np.uint64(2 * j)], old[np.uint64(2 * j + 1)]
        u, v = a + work[j], b + imaginary[j]
        kept = bound[j] / max(np.sqrt(u * u + v * v), bound[j], np.float32(1e-37))
        work[j], imaginary[j] = (kept + kept) * u - a, (kept + kept) * v - b
    for j in range(size):
        new[np.uint64(2 * j)], new[np.uint64(2 * j + 1)] = work[j], imaginary[j]
    for j in range(2 * size):
        new[j] = old[j] + half * (new[j] - old[j])


@kernel
def _work(
    worker: int, workers: int, images: Array, old: Array, new: Array, sums: Array, bounds: Array,
    relaxation: float, shape: Array, levels: int, banks: Array, taps: Array,
    scratch: Array, offsets: Array,
) -> None:  # fmt: skip
    """This worker's share of the (item, group of bases) pairs. What is not wanted is empty."""
    size, bases, zero = shape[0] * shape[1] * shape[2], len(taps), worker - worker
    analyse, synthesise = len(new) > 0, len(sums) > 0
    length = max(images.shape[1], old.shape[2])
    groups, space = sums.shape[1], scratch[worker, length:]
    for task in range(worker, max(len(new), len(sums)) * groups, workers):
        item, group = task // groups, task % groups
        for basis in range(group, bases, groups):
            first, places = basis == group, offsets[worker, : taps[basis]]
            if synthesise:
                work = sums[item, group] if first else scratch[worker, :length]
            else:
                work = new[item, basis]
            if not analyse or taps[basis] == 0:
                copy(images[item] if analyse else old[item, basis], zero, work, zero, length)
            for way in range(0 if analyse else 1, 2 if synthesise else 1):
                if way and analyse:
                    bound = bounds[item, basis % bounds.shape[1]]
                    _ascend(work, old[item, basis], new[item, basis], bound, relaxation)
                for at in range(0, length if taps[basis] else 0, size):
                    out = work[at : at + size]
                    source = out if way else images[item, at : at + size]
                    pyramid(source, out, shape, levels, banks[way, basis], places, way > 0, space)
            if synthesise and not first:
                total = sums[item, group]
                for j in range(length):
                    total[j] += work[j]


def pack(filters: list[Array], dtype: Any) -> tuple[Array, Array]:
    """Lay `(2, taps)` low- and high-pass filters out, forward and adjoint; no taps means Dirac."""
    taps = np.array([pair.shape[1] for pair in filters], np.intp)
    banks = np.zeros((2, len(filters), 2 * max(taps.max(), 1)), dtype)
    for basis, pair in enumerate(filters):
        banks[0, basis, : pair.size] = pair.ravel()
        # The adjoint makes even and odd samples, each from both bands in turn.
        banks[1, basis, : pair.size] = pair.reshape(2, pair.size // 4, 2).T.ravel()
    return banks, taps


class Dictionary(NamedTuple):
    """The unscaled transforms of signals of `shape`, each flattened to `size` samples."""

    shape: tuple[int, ...]
    levels: int
    banks: Array
    taps: Array
    threads: int

    def analyse(self, images: Array) -> Array:
        """`(items, size)` to `(items, bases, size)`."""
        new = empty((len(images), len(self.taps), images.shape[1]), images.dtype)
        self._run(images, new[:0], new, new[:0], new[:0], 0.0)
        return new

    def synthesise(self, old: Array) -> Array:
        """`(items, bases, size)` to `(items, groups, size)`, whose sum over groups is the image."""
        sums = self._sums(old)
        self._run(old[:0, 0], old, old[:0], sums, old[:0], 0.0)
        return sums

    def ascend(
        self, images: Array, old: Array, bounds: Array, relaxation: float
    ) -> tuple[Array, Array]:
        """The relaxed dual, and the synthesis of the reflected one as `synthesise` gives it.

        `bounds` is `(items, 1 or bases, size)`. A complex image is its two parts, end to end.
        """
        new, sums = empty(old.shape, old.dtype), self._sums(old)
        self._run(images, old, new, sums, bounds, relaxation)
        return new, sums

    def _sums(self, old: Array) -> Array:
        return empty((len(old), min(self.threads, len(self.taps)), old.shape[2]), old.dtype)

    def _run(
        self, images: Array, old: Array, new: Array, sums: Array, bounds: Array, relaxation: float
    ) -> None:
        workers = min(self.threads, max(len(new), len(sums)) * sums.shape[1])
        longest = self.banks.shape[2]
        scratch = empty((workers, 2 * (old.shape[2] + self.shape[-1] + longest) + 16), old.dtype)
        launch(
            _work, workers, images, old, new, sums, bounds, old.dtype.type(relaxation),
            np.array((1, 1, *self.shape)[-3:], np.intp), self.levels, self.banks, self.taps,
            scratch, np.empty((workers, longest + 16), np.intp),
        )  # fmt: skip
