"""A stack of images as the channels of one scene, where the user or a colour picture says so."""

from dataclasses import replace

from torch import Tensor

from ..io.arrays import is_picture
from ..io.measurements import is_ours
from ..io.recording import Recording
from ..operators.joint import joined
from ..priors.base import Prior
from .base import Instrument, Scan
from .solvers import Choice


def with_channels(scan: Scan, recording: Recording, instrument: Instrument, choice: Choice) -> Scan:
    """The scan as `choice.joint` asks. Left open, it is joined where the prior calls for it."""
    if choice.joint is not None or scan.A.ndim != 2 or scan.y.ndim == scan.A.odim:
        return _joined(scan) if choice.joint else scan
    priors = [part for part in choice(instrument, scan.A).modules() if isinstance(part, Prior)]
    if any(prior._together > 1 for prior in priors):
        return _joined(scan)
    if any(prior._joins for prior in priors) and _is_colour(scan, recording):
        recording.notes.append("3 colours solved together; else set `joint` to false")
        return _joined(scan)
    return scan


def _is_colour(scan: Scan, recording: Recording) -> bool:
    """Three arrays may be any three images, but a picture's three planes are its colours."""
    path, three = recording.path, scan.y.shape[: -scan.A.odim] == (3,)
    if not (three and path and path.is_file()) or scan.header or recording.header:
        return False
    return is_ours(path) or is_picture(path)


def _joined(scan: Scan) -> Scan:
    y, A, sigma = joined(scan.y, scan.A, scan.sigma)

    def finish(x: Tensor) -> Tensor:
        x = x.movedim(-A.spatial, -A.ndim)
        return scan.finish(x) if scan.finish else x

    return replace(scan, y=y, A=A, sigma=sigma, finish=finish)
