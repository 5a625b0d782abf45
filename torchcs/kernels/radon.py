"""Line integrals by bilinear interpolation, and their adjoint."""

import math

import numpy as np

from .runtime import kernel
from .threads import launch

Array = np.ndarray
Geometry = tuple[Array, float, int]  # angles in radians, the axis's detector, a ray's samples
_EDGE = 1e-9  # keeps rounding from stepping outside the border


@kernel
def _inside(start: float, step: float, size: int, first: int, last: int) -> tuple[int, int]:
    """The part of `range(first, last)` where start + step t is strictly between 0 and size - 1."""
    if abs(step) < 1e-14:
        return (first, last) if _EDGE < start < size - 1 - _EDGE else (first, first)
    a, b = (_EDGE - start) / step, (size - 1 - _EDGE - start) / step
    return max(first, math.ceil(max(min(a, b), -1.0))), min(
        last, math.floor(min(max(a, b), 1e9)) + 1
    )


@kernel(fastmath=True)
def _work(
    worker: int, workers: int, images: Array, sinograms: Array, angles: Array, center: float,
    length: int, adjoint: bool,
) -> None:  # fmt: skip
    stripes, height, width = images.shape[1:]
    detectors, count = sinograms.shape[1:]
    for task in range(len(images) * count):
        item, view = task // count, task % count
        if (view % stripes if adjoint else task) % workers != worker:
            continue
        image = images[item, view % stripes]
        cos, sin = math.cos(angles[view]), math.sin(angles[view])
        for detector in range(detectors):
            across, middle = detector - center, length // 2
            # The image has a border of zeros, which is as far as interpolation reaches.
            row0 = height // 2 - sin * across - cos * middle
            column0 = width // 2 + cos * across - sin * middle
            first, last = _inside(row0, cos, height, 0, length)
            first, last = _inside(column0, sin, width, first, last)
            value = sinograms[item, detector, view] if adjoint else 0.0
            for along in range(first, last):
                row, column = row0 + cos * along, column0 + sin * along
                i, j = np.uint32(np.int32(row)), np.uint32(np.int32(column))
                below, beside = i + np.uint32(1), j + np.uint32(1)
                down, right = row - i, column - j
                if adjoint:
                    image[i, j] += (1 - down) * (1 - right) * value
                    image[i, beside] += (1 - down) * right * value
                    image[below, j] += down * (1 - right) * value
                    image[below, beside] += down * right * value
                else:
                    upper = image[i, j] + right * (image[i, beside] - image[i, j])
                    lower = image[below, j] + right * (image[below, beside] - image[below, j])
                    value += upper + down * (lower - upper)
            if not adjoint:
                sinograms[item, detector, view] = value


def project(images: Array, geometry: Geometry, detectors: int, threads: int) -> Array:
    """`(items, H, W)` to `(items, detectors, angles)`."""
    sinograms = np.empty((len(images), detectors, len(geometry[0])), images.dtype)
    bordered = np.pad(images, ((0, 0), (1, 1), (1, 1)))[:, None].copy()
    launch(_work, threads, bordered, sinograms, *geometry, False)
    return sinograms


def back_project(
    sinograms: Array, geometry: Geometry, shape: tuple[int, ...], threads: int
) -> Array:
    """The adjoint of `project`. Each thread sums its share of the angles into its own image."""
    images = np.zeros((len(sinograms), threads, shape[0] + 2, shape[1] + 2), sinograms.dtype)
    launch(_work, threads, images, sinograms, *geometry, True)
    return images[:, :, 1:-1, 1:-1].sum(1)
