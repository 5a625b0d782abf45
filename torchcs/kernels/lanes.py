"""Sums over shifted copies of a flat array, in explicit vectors.

Left to itself the compiler writes such sums to memory after every term. These keep them in
registers, without one compilation for each number of terms.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from .runtime import inner

Array = np.ndarray


def _sums(term: Callable[[Any, Any, Any], Any], rows: int) -> Any:
    """An intrinsic for out[place_r + j] = sum_t term(bank[r, t], source[at + offsets[t] + j])."""

    def typed(context, lanes, source, at, offsets, bank, out, first, second):  # type: ignore[no-untyped-def]
        if not isinstance(lanes, types.IntegerLiteral):
            return None

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            source_, offsets_, bank_, out_ = (
                context.make_array(signature.args[i])(context, builder, values[i])
                for i in (1, 3, 4, 5)
            )
            vector = ir.VectorType(context.get_value_type(source.dtype), lanes.literal_value)
            everywhere = ir.Constant(ir.VectorType(ir.IntType(32), lanes.literal_value), None)

            def address(array: Any, index: Any) -> Any:
                return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())

            sums = [cgutils.alloca_once_value(builder, vector(None)) for _ in range(rows)]
            with cgutils.for_range(builder, offsets_.nitems) as loop:
                offset = builder.load(builder.gep(offsets_.data, [loop.index]))
                samples = builder.load(address(source_, builder.add(values[2], offset)), align=4)
                for total, tap in zip(sums, (loop.index, builder.add(loop.index, offsets_.nitems))):
                    weight = builder.load(builder.gep(bank_.data, [tap]))
                    spread = builder.insert_element(vector(None), weight, ir.IntType(32)(0))
                    added = term(
                        builder, builder.shuffle_vector(spread, spread, everywhere), samples
                    )
                    builder.store(
                        builder.fadd(builder.load(total), added, flags=["contract"]), total
                    )
            for total, index in zip(sums, values[6:]):
                builder.store(builder.load(total), address(out_, index), align=4)

        index = types.intp
        return types.void(lanes, source, index, offsets, bank, out, index, index), generate

    return intrinsic(prefer_literal=True)(typed)


def _product(builder: Any, weight: Any, samples: Any) -> Any:
    return builder.fmul(weight, samples, flags=["contract"])


def _squared_difference(builder: Any, weight: Any, samples: Any) -> Any:
    difference = builder.fsub(weight, samples)
    return _product(builder, difference, difference)


filter_lanes = _sums(_product, rows=2)
distance_lanes = _sums(_squared_difference, rows=1)


@inner(forceinline=True)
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
