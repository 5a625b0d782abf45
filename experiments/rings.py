"""The size and shape of a ring in an image."""

import itertools

import numpy as np
from scipy.ndimage import map_coordinates
from torch import Tensor


def measure(x: Tensor) -> tuple[float, float, float]:
    """The diameter in pixels, the centre's brightness over the ring's, and the south's over the
    north's. The centre is the one about which the ridge is most nearly a circle.
    """
    turn, radii = np.linspace(0, 2 * np.pi, 36, endpoint=False)[:, None], np.arange(3, 18, 0.25)
    found = []
    for row, column in itertools.product(*(n // 2 + np.arange(-6, 6.5, 0.5) for n in x.shape)):
        places = row + radii * np.sin(turn), column + radii * np.cos(turn)
        profiles = map_coordinates(x.numpy(), places, order=1)
        ridge, peaks = radii[profiles.argmax(1)], profiles.max(1)
        inside = float(x[round(row), round(column)]) / peaks.mean()
        south = peaks[19:].mean() / peaks[1:18].mean()
        found.append((ridge.std() / ridge.mean(), 2 * ridge.mean(), inside, south))
    return min(found)[1:]
