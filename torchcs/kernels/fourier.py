"""Eight Fourier transforms side by side, one in each lane of a vector.

A point is 8 real parts and then 8 imaginary ones. Lines of points are places in one array `work`.
The passes are Stockham's, which need no reordering.
"""

import cmath
import functools
from typing import Any, NamedTuple

import numpy as np
from numba import types
from numba.core import cgutils

from .lanes import Vectors, indices
from .runtime import intrinsic, kernel

Array = np.ndarray
POINT = 16
_FUSED = ["contract"]


class _Points(Vectors):
    """Writes the instructions for complex vectors."""

    def point(self, array: int, index: Any) -> "_Point":
        return _Point(self, self.load(array, index), self.load(array, self._second(index)))

    def put(self, z: "_Point", array: int, index: Any) -> None:
        self.store(self.total(z.real), array, index)
        self.store(self.total(z.imag), array, self._second(index))

    def root(self, array: int, power: Any) -> "_Point":
        place = self.builder.add(power, power)
        after = self.builder.add(place, place.type(1))
        return _Point(self, self.spread(array, place), self.spread(array, after))

    def _second(self, index: Any) -> Any:
        return self.builder.add(index, index.type(8))


class _Point(NamedTuple):
    v: _Points
    real: Any
    imag: Any

    def _by_parts(self, name: str, real: Any, imag: Any) -> "_Point":
        operation = functools.partial(getattr(self.v.builder, name), flags=_FUSED)
        return _Point(self.v, operation(self.real, real), operation(self.imag, imag))

    def plus(self, z: "_Point") -> "_Point":
        return self._by_parts("fadd", z.real, z.imag)

    def minus(self, z: "_Point") -> "_Point":
        return self._by_parts("fsub", z.real, z.imag)

    def scaled(self, factor: Any) -> "_Point":
        factor = self.v.vector([factor] * 8) if isinstance(factor, float) else factor
        return self._by_parts("fmul", factor, factor)

    def times_i(self) -> "_Point":
        return _Point(self.v, self.v.builder.fneg(self.imag), self.real)

    def times(self, z: "_Point") -> "_Point":
        return self.scaled(z.real).plus(self.scaled(z.imag).times_i())


def _butterfly(a: list[_Point]) -> list[_Point]:
    """The transform of 2, 4 or an odd number of points."""
    if (n := len(a)) == 2:
        return [a[0].plus(a[1]), a[0].minus(a[1])]
    if n == 4:
        (s, d), (t, e) = _butterfly(a[::2]), _butterfly(a[1::2])
        return [s.plus(t), d.minus(e.times_i()), s.minus(t), d.plus(e.times_i())]
    pairs = [_butterfly([a[r], a[n - r]]) for r in range(1, n // 2 + 1)]
    out = [functools.reduce(_Point.plus, (s for s, _ in pairs), a[0])] * n
    for k in range(1, n // 2 + 1):
        roots = [cmath.exp(-2j * cmath.pi * r * k / n) for r in range(1, n // 2 + 1)]
        even = (s.scaled(w.real) for (s, _), w in zip(pairs, roots))
        odd = (d.scaled(w.imag) for (_, d), w in zip(pairs, roots))
        sums = functools.reduce(_Point.plus, even, a[0]), functools.reduce(_Point.plus, odd)
        out[k], out[n - k] = _butterfly([sums[0], sums[1].times_i()])
    return out


@intrinsic(prefer_literal=True)
def _combine(context, radix, work, at, pitch, to, new_pitch, roots, power):  # type: ignore[no-untyped-def]
    """The transform of `radix` points, its k-th result times the root of that `power` times k."""
    if not isinstance(radix, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        _, _, at, pitch, to, new_pitch, _, power = values
        v = _Points(context, builder, signature, values)
        points = [v.point(1, v.index(at, r, pitch)) for r in range(radix.literal_value)]
        for k, z in enumerate(_butterfly(points)):
            z = z.times(v.root(6, builder.mul(power, power.type(k)))) if k else z
            v.put(z, 1, v.index(to, k, new_pitch))

    return types.void(radix, *indices(work, at, pitch, to, new_pitch, roots, power)), generate


@intrinsic
def _combine_many(context, radix, work, at, pitch, to, new_pitch, roots, power):  # type: ignore[no-untyped-def]
    """`_combine` in loops, for any odd radix. It overwrites its input."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        radix, _, at, pitch, to, new_pitch, _, power = values
        v, number = _Points(context, builder, signature, values), radix.type
        count = builder.udiv(v.arrays[6].nitems, number(2))
        unit, half = builder.udiv(count, radix), builder.udiv(radix, number(2))
        pairs = builder, number(1), builder.add(half, number(1)), number(1)

        def mirrored(start: Any, r: Any, step: Any) -> list[Any]:
            return [v.index(start, place, step) for place in (r, builder.sub(radix, r))]

        with cgutils.for_range_slice(*pairs) as (r, _):
            places = mirrored(at, r, pitch)
            for z, place in zip(_butterfly([v.point(1, place) for place in places]), places):
                v.put(z, 1, place)
        with cgutils.for_range(builder, pairs[2]) as outer:
            k, first = outer.index, v.point(1, at)
            totals = [v.total(first.real), v.total(first.imag), v.total(), v.total()]
            turn, step = cgutils.alloca_once_value(builder, number(0)), builder.mul(k, unit)
            with cgutils.for_range_slice(*pairs) as (r, _):
                on = builder.add(builder.load(turn), step)
                on = builder.select(builder.icmp_signed("<", on, count), on, builder.sub(on, count))
                builder.store(on, turn)
                w, (s, d) = v.root(6, on), (v.point(1, p) for p in mirrored(at, r, pitch))
                terms = (s.real, w.real), (s.imag, w.real), (d.real, w.imag), (d.imag, w.imag)
                for total, term in zip(totals, terms):
                    v.add_product(total, *term)
            sums = list(map(builder.load, totals))
            results = _butterfly([_Point(v, *sums[:2]), _Point(v, *sums[2:]).times_i()])
            for z, place in zip(results, (k, builder.sub(radix, k))):
                place = builder.select(builder.icmp_signed("<", place, radix), place, number(0))
                v.put(
                    z.times(v.root(6, builder.mul(power, place))), 1, v.index(to, place, new_pitch)
                )

    return types.void(*indices(radix, work, at, pitch, to, new_pitch, roots, power)), generate


@intrinsic(prefer_literal=True)
def multiply(context, adds, work, to, at, factors, start):  # type: ignore[no-untyped-def]
    """The point at `to` becomes that at `at` times one of `factors`; with `adds`, += that."""
    if not isinstance(adds, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        v = _Points(context, builder, signature, values)
        z = v.point(1, values[3]).times(v.point(4, values[5]))
        v.put(z.plus(v.point(1, values[2])) if adds.literal_value else z, 1, values[2])

    return types.void(adds, *indices(work, to, at, factors, start)), generate


@intrinsic
def conjugate(context, work, to, at, factors, start):  # type: ignore[no-untyped-def]
    """The point at `to` becomes the conjugate of that at `at`, times 8 real `factors`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        v = _Points(context, builder, signature, values)
        z = v.point(0, values[2]).scaled(v.load(3, values[4]))
        v.put(z._replace(imag=builder.fneg(z.imag)), 0, values[1])

    return types.void(*indices(work, to, at, factors, start)), generate


@kernel
def transform(work: Array, line: int, spare: int, radices: Array, roots: Array) -> int:
    """Transform the points at `line`; return where the result is, there or at `spare`."""
    n, stride = len(roots) // 2, 1
    for radix in radices:
        pitch, step = n // radix * POINT, stride * POINT
        for j in range(n // radix // stride):
            at, to, power = line + j * step, spare + j * radix * step, j * stride
            for q in range(0, step, POINT):
                if radix == 4:
                    _combine(4, work, at + q, pitch, to + q, step, roots, power)
                elif radix == 2:
                    _combine(2, work, at + q, pitch, to + q, step, roots, power)
                elif radix == 3:
                    _combine(3, work, at + q, pitch, to + q, step, roots, power)
                elif radix == 5:
                    _combine(5, work, at + q, pitch, to + q, step, roots, power)
                else:
                    _combine_many(radix, work, at + q, pitch, to + q, step, roots, power)
        line, spare, stride = spare, line, stride * radix
    return line


@functools.lru_cache(32)
def plan(n: int, dtype: Any) -> tuple[Array, Array]:
    """What `transform` needs for `n` points: its factors, and the roots of unity as pairs."""
    radices: list[int] = []
    rest = n
    for radix in (4, *range(2, n + 1)):
        while rest % radix == 0:
            radices, rest = [*radices, radix], rest // radix
    roots = np.exp(-2j * np.pi / n * np.arange(n)).view(np.float64).astype(dtype)
    return np.array(radices, np.intp), roots
