"""Line integrals by bilinear interpolation, and their adjoint.

Every pixel is stored beside the one below it, so that a sample's four neighbours are one vector.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from .buffers import aligned, empty
from .lanes import Vectors, indices
from .runtime import intrinsic, kernel
from .threads import launch

Array = np.ndarray
Geometry = tuple[Array, float, int]  # angles in radians, the axis's detector, a ray's samples
_BORDER = 2  # zeros around an image: one that interpolation reaches, and one for rounding


@kernel
def _inside(start: float, step: float, size: int, first: int, last: int) -> tuple[int, int]:
    """The part of `range(first, last)` where start + step t is between -1 and size."""
    if abs(step) < 1e-12:
        return (first, last) if -1 < start < size else (first, first)
    a, b = (-1 - start) / step, (size - start) / step
    return max(first, math.ceil(min(a, b))), min(last, math.floor(max(a, b)) + 1)


@intrinsic(prefer_literal=True)
def _sample(context, adjoint, pairs, at, ray, down, right):  # type: ignore[no-untyped-def]
    """ray[:4] += weights * pairs[at : at + 4], or the other way round."""
    if not isinstance(adjoint, types.IntegerLiteral):
        return None

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        v, factors = Vectors(context, builder, signature, values, 4), []
        for fraction, far in zip(values[4:], ((0.0, 1.0, 0.0, 1.0), (0.0, 0.0, 1.0, 1.0))):
            factor = v.total(v.vector([1 - f for f in far]))
            v.add_product(factor, v.everywhere(fraction), v.vector([2 * f - 1 for f in far]))
            factors.append(builder.load(factor))
        image, line = (1, values[2]), (3, values[2].type(0))
        source, target = (line, image) if adjoint.literal_value else (image, line)
        total = v.total(v.load(*target))
        v.add_product(total, builder.fmul(*factors), v.load(*source))
        v.store(total, *target)

    return types.void(adjoint, *indices(pairs, at, ray, down, right)), generate


@kernel(fastmath={"contract", "nsz"})
def _work(
    worker: int, workers: int, images: Array, height: int, width: int, sinograms: Array,
    angles: Array, center: float, length: int, adjoint: bool, scratch: Array, places: Array,
) -> None:  # fmt: skip
    stripes, (detectors, count), middle = images.shape[1], sinograms.shape[1:], length // 2
    downs, rights, at = scratch[worker], scratch[worker, length:], places[worker]
    ray, pitch = _four(scratch), width + 2 * _BORDER
    for task in range(len(images) * count):
        item, view = task // count, task % count
        if (view % stripes if adjoint else task) % workers != worker:
            continue
        pairs, cos, sin = (
            images[item, view % stripes],
            math.cos(angles[view]),
            math.sin(angles[view]),
        )
        for detector in range(detectors):
            row = height // 2 - sin * (detector - center) - cos * middle
            column = width // 2 + cos * (detector - center) - sin * middle
            first, last = _inside(row, cos, height, 0, length)
            first, last = _inside(column, sin, width, first, last)
            row, column = row + _BORDER + cos * first, column + _BORDER + sin * first
            for n in range(last - first):  # on its own, this loop vectorises
                y, x = row + cos * np.int32(n), column + sin * np.int32(n)
                i, j = np.floor(y), np.floor(x)
                at[n], downs[n], rights[n] = np.int32(i * pitch + j), y - i, x - j
            for corner in range(4):
                ray[corner] = sinograms[item, detector, view] if adjoint else 0
            if adjoint:  # out of order, as a sum cannot be read back at once where two overlap
                for turn in range(3):
                    for third in range((last - first + 2 - turn) // 3):
                        k = np.uint64(3 * third + turn)
                        _sample(1, pairs, 2 * at[k], ray, downs[k], rights[k])
            else:
                for n in range(last - first):
                    _sample(0, pairs, 2 * at[n], ray, downs[n], rights[n])
                sinograms[item, detector, view] = ray[0] + ray[1] + ray[2] + ray[3]


@intrinsic
def _four(context, like):  # type: ignore[no-untyped-def]
    """Room for four numbers on the stack, from where the compiler moves them to a register."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number, array = (
            context.get_value_type(like.dtype),
            context.make_array(kind)(context, builder),
        )
        array.data = builder.bitcast(
            cgutils.alloca_once(builder, ir.VectorType(number, 4)), number.as_pointer()
        )
        array.shape = cgutils.pack_array(builder, [cgutils.intp_t(4)])
        return array._getvalue()

    kind = types.Array(like.dtype, 1, "C")
    return kind(like), generate


def _blank(items: int, stripes: int, shape: tuple[int, ...], dtype: Any) -> Array:
    pairs = empty((items, stripes, shape[0] + 2 * _BORDER, shape[1] + 2 * _BORDER, 2), dtype)
    pairs.fill(0)
    return pairs


def _halves(pairs: Array) -> tuple[Array, Array]:
    inner = pairs[..., _BORDER:-_BORDER, :]
    return inner[:, :, _BORDER:-_BORDER, :, 0], inner[:, :, _BORDER - 1 : -_BORDER - 1, :, 1]


def _run(pairs: Array, sinograms: Array, geometry: Geometry, adjoint: bool, threads: int) -> None:
    room = aligned(threads, 2 * geometry[2], pairs.dtype), aligned(threads, geometry[2], np.int32)
    flat, shape = pairs.reshape(*pairs.shape[:2], -1), _halves(pairs)[0].shape[2:]
    launch(_work, threads, flat, *shape, sinograms, *geometry, adjoint, *room)


def project(images: Array, geometry: Geometry, detectors: int, threads: int) -> Array:
    """`(items, H, W)` to `(items, detectors, angles)`."""
    sinograms = np.empty((len(images), detectors, len(geometry[0])), images.dtype)
    pairs = _blank(len(images), 1, images.shape[1:], images.dtype)
    for half in _halves(pairs):
        half[:, 0] = images
    _run(pairs, sinograms, geometry, False, threads)
    return sinograms


def back_project(
    sinograms: Array, geometry: Geometry, shape: tuple[int, ...], threads: int
) -> Array:
    """The adjoint of `project`. Each thread sums its share of the angles into its own image."""
    pairs = _blank(len(sinograms), threads, shape, sinograms.dtype)
    _run(pairs, sinograms, geometry, True, threads)
    return np.add(*_halves(pairs)).sum(1)
