"""Sums over shifted copies of a flat array, in explicit vectors.

Left to itself the compiler writes such sums to memory after every term. These keep them in
registers, without one compilation for each number of terms.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .runtime import intrinsic, kernel

Array = np.ndarray
TILE = 4, 16  # rows and columns of candidates: eight vectors, which hides the latency of a sum
_INT = ir.IntType(32)


class Vectors:
    """Writes the vector instructions of one intrinsic. An array is named by its place."""

    def __init__(
        self, context: Any, builder: Any, signature: Any, values: Any, lanes: int = 8
    ) -> None:
        self.builder, self.lanes = builder, lanes
        self.arrays = {
            place: context.make_array(kind)(context, builder, values[place])
            for place, kind in enumerate(signature.args)
            if isinstance(kind, types.Array)
        }
        number = context.get_value_type(signature.args[min(self.arrays)].dtype)
        self.vector = ir.VectorType(number, lanes)

    def index(self, start: Any, count: Any, pitch: Any) -> Any:
        count = start.type(count) if isinstance(count, int) else count
        return self.builder.add(start, self.builder.mul(count, pitch))

    def entry(self, array: int, index: Any) -> Any:
        return self.builder.load(self.builder.gep(self.arrays[array].data, [index]))

    def everywhere(self, number: Any) -> Any:
        one = self.builder.insert_element(self.vector(None), number, _INT(0))
        return self.builder.shuffle_vector(one, one, ir.VectorType(_INT, self.lanes)(None))

    def spread(self, array: int, index: Any) -> Any:
        return self.everywhere(self.entry(array, index))

    def _address(self, array: int, index: Any) -> Any:
        place = self.builder.gep(self.arrays[array].data, [index])
        return self.builder.bitcast(place, self.vector.as_pointer())

    def load(self, array: int, index: Any) -> Any:
        return self.builder.load(self._address(array, index), align=4)

    def total(self, start: Any = None) -> Any:
        return cgutils.alloca_once_value(self.builder, start or self.vector(None))

    def add_product(self, total: Any, a: Any, b: Any) -> None:
        product = self.builder.fmul(a, b, flags=["contract"])
        added = self.builder.fadd(self.builder.load(total), product, flags=["contract"])
        self.builder.store(added, total)

    def store(self, total: Any, array: int, index: Any) -> None:
        self.builder.store(self.builder.load(total), self._address(array, index), align=4)


def indices(*arguments: Any) -> Any:
    """Integers are indices, whether or not the caller wrote them as constants."""
    return [types.intp if isinstance(kind, types.Integer) else kind for kind in arguments]


@intrinsic(prefer_literal=True)
def filter_lanes(context, lanes, source, at, offsets, bank, out, first, second):  # type: ignore[no-untyped-def]
    """out[first + j] = sum_t bank[t] source[at + offsets[t] + j]; `second` from the next filter."""
    if not isinstance(lanes, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        v = Vectors(context, builder, signature, values, lanes.literal_value)
        totals, taps = [v.total(), v.total()], v.arrays[3].nitems
        with cgutils.for_range(builder, taps) as loop:
            samples = v.load(1, builder.add(values[2], v.entry(3, loop.index)))
            for row, total in enumerate(totals):
                v.add_product(total, v.spread(4, v.index(loop.index, row, taps)), samples)
        for total, index in zip(totals, values[6:]):
            v.store(total, 5, index)

    return types.void(lanes, *indices(source, at, offsets, bank, out, first, second)), generate


@intrinsic
def distance_tile(context, image, block, at, width, offsets, out, to, pitch):  # type: ignore[no-untyped-def]
    """The squared distances from the block at `block` to those in a `TILE` whose corner is `at`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _, block, at, width, _, _, to, pitch = values
        v = Vectors(context, builder, signature, values, TILE[1])
        totals = [v.total() for _ in range(TILE[0])]
        with cgutils.for_range(builder, v.arrays[4].nitems) as loop:
            offset = v.entry(4, loop.index)
            own = v.spread(0, builder.add(block, offset))
            for row, total in enumerate(totals):
                others = v.load(0, builder.add(v.index(at, row, width), offset))
                difference = builder.fsub(own, others)
                v.add_product(total, difference, difference)
        for row, total in enumerate(totals):
            v.store(total, 5, v.index(to, row, pitch))

    return types.void(*indices(image, block, at, width, offsets, out, to, pitch)), generate


@intrinsic(prefer_literal=True)
def product_tile(context, rows, lanes, adds, work, a, down, along, b, out, pitch, terms):  # type: ignore[no-untyped-def]
    """A tile of a matrix product, between places in one array. With `adds`, += in place of =:

    work[out + r pitch + j] = sum_t work[a + r down + t along] work[b + t pitch + j]
    """
    if not all(isinstance(kind, types.IntegerLiteral) for kind in (rows, lanes, adds)):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        a, down, along, b, out, pitch, terms = values[4:]
        v = Vectors(context, builder, signature, values, lanes.literal_value)
        places = [v.index(out, row, pitch) for row in range(rows.literal_value)]
        totals = [v.total(v.load(3, place) if adds.literal_value else None) for place in places]
        with cgutils.for_range(builder, terms) as loop:
            samples, column = (
                v.load(3, v.index(b, loop.index, pitch)),
                v.index(a, loop.index, along),
            )
            for row, total in enumerate(totals):
                v.add_product(total, v.spread(3, v.index(column, row, down)), samples)
        for total, place in zip(totals, places):
            v.store(total, 3, place)

    rest = indices(work, a, down, along, b, out, pitch, terms)
    return types.void(rows, lanes, adds, *rest), generate


@intrinsic(prefer_literal=True)
def scale_lanes(context, adds, out, to, source, at, factor, weights, start):  # type: ignore[no-untyped-def]
    """out[to + j] = factor source[at + j] weights[start + j] for 8 lanes; `weights` may be None."""
    if not isinstance(adds, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        v = Vectors(context, builder, signature, values, 8)
        scale = v.everywhere(values[5])
        if 6 in v.arrays:
            scale = builder.fmul(scale, v.load(6, values[7]))
        total = v.total(v.load(1, values[2]) if adds.literal_value else None)
        v.add_product(total, scale, v.load(3, values[4]))
        v.store(total, 1, values[2])

    return types.void(adds, *indices(out, to, source, at, out.dtype, weights, start)), generate


@intrinsic
def transpose_tile(context, work, at, pitch, to, new_pitch):  # type: ignore[no-untyped-def]
    """Write the transpose of the 8 x 8 tile at `at` to `to`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _, at, pitch, to, new_pitch = values
        v = Vectors(context, builder, signature, values, 8)
        rows = [v.load(0, v.index(at, row, pitch)) for row in range(8)]
        for bit in (1, 2, 4):  # each round swaps one bit of the row with that of the column
            rows = [
                builder.shuffle_vector(
                    rows[r & ~bit],
                    rows[r | bit],
                    ir.VectorType(_INT, 8)(
                        [8 * bool(c & bit) + (c & ~bit | r & bit) for c in range(8)]
                    ),
                )
                for r in range(8)
            ]
        for row, vector in enumerate(rows):
            v.store(v.total(vector), 0, v.index(to, row, new_pitch))

    return types.void(*indices(work, at, pitch, to, new_pitch)), generate


@kernel(forceinline=True)
def filter_pair(
    source: Array, offsets: Array, bank: Array, out: Array, first: int, second: int, n: int
) -> None:
    """out[first + j] = sum_t bank[t] source[offsets[t] + j], and `second` from the next filter."""
    # The last vector overlaps the one before, which is quicker than a remainder in single lanes.
    if n >= 32:
        for start in range(0, n, 32):
            j = min(start, n - 32)
            filter_lanes(32, source, j, offsets, bank, out, first + j, second + j)
    elif n >= 8:
        for start in range(0, n, 8):
            j = min(start, n - 8)
            filter_lanes(8, source, j, offsets, bank, out, first + j, second + j)
    else:
        for j in range(n):
            filter_lanes(1, source, j, offsets, bank, out, first + j, second + j)
