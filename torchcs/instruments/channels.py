"""A stack of images as the channels of one scene, where the user or a colour picture says so."""

from dataclasses import replace

from torch import Tensor

from .. import _checks as checks
from .._tensors import broadcast
from ..engine.solver import Solver
from ..io.arrays import is_picture
from ..io.measurements import is_ours
from ..io.recording import Recording
from ..operators.joint import Joint
from ..priors.base import Prior
from .base import Instrument, Scan
from .solvers import Choice


def with_channels(scan: Scan, recording: Recording, instrument: Instrument, choice: Choice) -> Scan:
    """The scan as `choice.joint` asks. Left open, colours are joined for a prior that joins."""
    if choice.joint is None and _is_colour(scan, recording) and _joins(choice(instrument, scan.A)):
        recording.notes.append("3 colours solved together; else set `joint` to false")
        return _joined(scan)
    return _joined(scan) if choice.joint else scan


def _is_colour(scan: Scan, recording: Recording) -> bool:
    """Three arrays may be any three images, but a picture's three planes are its colours."""
    path, three = recording.path, scan.A.ndim == 2 and scan.y.shape[: -scan.A.odim] == (3,)
    if not (three and path and path.is_file()) or scan.header or recording.header:
        return False
    return is_ours(path) or is_picture(path)


def _joins(solver: Solver) -> bool:
    return any(isinstance(part, Prior) and part.joins for part in solver.modules())


def _joined(scan: Scan) -> Scan:
    """The scan with its last batch axis as channels, which share one noise level."""
    batch, sigma = broadcast(scan.y.shape[: -scan.A.odim], scan.A.batch_shape), scan.sigma
    if not batch or isinstance(scan.A, Joint):
        raise ValueError("`joint` needs several images, along an axis of channels before each one")
    if not isinstance(sigma, (str, int, float)):
        sigma = checks.per_item("sigma", checks.nonnegative("sigma", sigma), batch)
        sigma = sigma.square().mean(-1).sqrt()
    A, y = Joint(scan.A, batch[-1]), scan.y.expand(*batch, *scan.A.oshape)

    def finish(x: Tensor) -> Tensor:
        x = x.movedim(-A.spatial, -A.ndim)
        return scan.finish(x) if scan.finish else x

    return replace(scan, y=y, A=A, sigma=sigma, finish=finish)
