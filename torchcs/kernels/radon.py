"""Line integrals by bilinear interpolation, and their adjoint."""

import math

import numpy as np

from .runtime import kernel
from .threads import launch

Array = np.ndarray


@kernel(fastmath=True)
def _work(
    worker: int, workers: int, images: Array, sinograms: Array, angles: Array, adjoint: bool
) -> None:
    stripes, height, width = images.shape[1:]
    detectors, count = sinograms.shape[1:]
    for task in range(len(images) * count):
        item, view = task // count, task % count
        if (view % stripes if adjoint else task) % workers != worker:
            continue
        image = images[item, view % stripes]
        cos, sin = math.cos(angles[view]), math.sin(angles[view])
        for detector in range(detectors):
            across, middle = detector - detectors // 2, detectors // 2
            # The image has a border of zeros, which is as far as interpolation reaches.
            row0 = height // 2 - sin * across - cos * middle
            column0 = width // 2 + cos * across - sin * middle
            value = sinograms[item, detector, view] if adjoint else 0.0
            for along in range(detectors):
                row, column = row0 + cos * along, column0 + sin * along
                if 0 < row < height - 1 and 0 < column < width - 1:
                    i, j = np.uint64(row), np.uint64(column)
                    below, beside = i + np.uint64(1), j + np.uint64(1)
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


def project(images: Array, angles: Array, detectors: int, threads: int) -> Array:
    """`(items, H, W)` to `(items, detectors, angles)`, for angles in radians."""
    sinograms = np.empty((len(images), detectors, len(angles)), images.dtype)
    bordered = np.pad(images, ((0, 0), (1, 1), (1, 1)))[:, None].copy()
    launch(_work, threads, bordered, sinograms, angles, False)
    return sinograms


def back_project(sinograms: Array, angles: Array, shape: tuple[int, ...], threads: int) -> Array:
    """The adjoint of `project`. Each thread sums its share of the angles into its own image."""
    images = np.zeros((len(sinograms), threads, shape[0] + 2, shape[1] + 2), sinograms.dtype)
    launch(_work, threads, images, sinograms, angles, True)
    return images[:, :, 1:-1, 1:-1].sum(1)
