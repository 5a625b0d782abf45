"""The one call from an instrument's data to its image."""

import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from ..engine.batching import Batcher
from ..engine.result import Result, mapped
from ..engine.solver import Solver
from ..io.measurements import is_ours, read_with_header
from ..io.recording import Recording
from ..io.stacks import stated_shape
from ..kernels import cores
from ..operators.base import LinearOperator, Shape
from ..operators.joint import Joint
from ..operators.sensing.cassi import CASSI
from ..operators.sensing.nufft import NUFFT
from .base import Instrument, Scan, on_its_grid
from .channels import with_channels
from .solvers import Choice, named


class _Known(Instrument):
    """Data whose operator is given, or is in their measurement file."""

    A: LinearOperator | None = None

    def prepare(self, recording: Recording) -> Scan:
        if recording.path and is_ours(recording.path):
            (y, A, sigma, domain), header = read_with_header(recording.path)
            return Scan(y, A, sigma, domain, **on_its_grid(y, header, A.ndim)[1])
        y = recording.data
        if self.A is None:
            raise ValueError(
                "holds a plain array; say what measured it with an instrument (`sensing`)"
            )
        return Scan(y, self.A)

    def solver(self, A: LinearOperator) -> Solver:
        if isinstance(A, Joint):
            return named("low-rank", A)
        return named({CASSI: "band-tv", NUFFT: "admm"}.get(type(A), "sara"), A)

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        return None if self.A is None or self.A.batch_shape else self.A.odim


def as_instrument(given: Any, source: Any = None) -> Instrument:
    """The instrument, or one for an operator; a measurement file brings its own."""
    if given is None or isinstance(given, LinearOperator):
        return _Known(given)
    checks.instance("instrument", given, Instrument, "cs.instruments.MRI()")
    return _Known() if source is not None and is_ours(source) else given


def stated_stack(instrument: Instrument, file: Path, key: str | None) -> tuple[Any, Any]:
    """A file's shape and how many of its axes are one item, as far as it can be read in rows."""
    recording = None if is_ours(file) else instrument.open(file, key)
    shape = recording and stated_shape(file, recording.key)
    return shape, recording and shape and instrument.item_axes(recording, shape)


def way_in(
    instrument: Instrument, recordings: list[Recording], sigma: Any, choice: Choice,
    batcher: Batcher,
) -> list[Scan]:  # fmt: skip
    """The checked scans, with the noise level to solve for."""
    for recording in recordings:
        recording.sigma = sigma
    with cores.shared():
        scans = instrument._prepare_all(recordings, batcher)
        scans = [_checked(*pair, instrument, choice) for pair in zip(scans, recordings)]
    for recording in recordings:
        recording._forget()
    return scans


def _checked(scan: Scan, recording: Recording, instrument: Instrument, choice: Choice) -> Scan:
    sigma = recording.sigma
    checks.instance("what prepare returns", scan, Scan, "Scan(y, A)")
    home = next(iter(scan.A.tensors()), scan.y).device
    checks.finite("y", scan.A.check(scan.y.to(home), adjoint=True))
    if sigma is None and scan.sigma is None:
        recording.notes.append("noise level estimated from the data; else give `sigma`")
    sigma = next(level for level in (sigma, scan.sigma, "auto") if level is not None)
    scan = replace(scan, sigma=sigma, header=scan.header or instrument._header)
    return with_channels(scan, recording, instrument, choice)


def way_out(scan: Scan, recording: Recording, result: Result) -> Result:
    """The result as the user's image."""
    with cores.shared():
        x = scan.finish(result.x) if scan.finish else result.x
    return replace(result, x=x, notes=tuple(dict.fromkeys(recording.notes)), header=scan.header)


def reconstruct(
    data: Any,
    instrument: Instrument | LinearOperator | None = None,
    solver: Solver | str | None = None,
    device: torch.device | str | None = None,
    *,
    sigma: Any = None,
    key: str | None = None,
    joint: bool | None = None,
) -> Result:
    """An instrument's data as an image: what `torchcs reconstruct` does.

    Args:
        data: a file, "FILE:KEY", an array or a tensor.
        instrument: one of `cs.instruments`, your own, or an operator; none for a `.tcs` file.
        solver: a solver, a network, or a name that `--solver` takes; by default the instrument's.
        device: where to solve. By default a tensor's own GPU, else CUDA if there is one.
        sigma: the noise level, if you know it.
        key: which array, in a file that holds several.
        joint: whether the last axis of a stack of images is channels of one scene, such as colours
            or echoes (see `Joint`). By default, low rank does so with a colour picture.

    Returns:
        `x` is the image, on the user's axes, in their units and on their device. `notes` say what
        was guessed, and `cs.save(path, result)` keeps the input's header.

    Examples:
        >>> y = cs.Radon((32, 32), 20)(cs.phantoms.shepp_logan(32))
        >>> cs.reconstruct(y, cs.instruments.Tomography(angles=20), "tv", sigma=0.01).notes
        ('slices of 32 x 32; see `circle` and `shape`',)
    """
    choice, chosen = Choice(solver, joint=joint), as_instrument(instrument)
    if (path := Recording(data, key).path) and is_ours(path) and instrument is not None:
        raise ValueError(f"instrument has no effect, as {path} holds its own operator")
    if device is None and isinstance(data, Tensor) and data.device.type != "cpu":
        device = data.device
    batcher, recording = Batcher(None, device), chosen.open(data, key)
    (scan,) = way_in(chosen, [recording], sigma, choice, batcher)
    result = batcher.solve(choice(chosen, scan.A, scan.domain), scan.y, scan.A, scan.sigma)
    for loss in recording.losses:
        warnings.warn(loss, stacklevel=2)
    result = way_out(scan, recording, result)
    if isinstance(data, Tensor) and data.device != result.x.device:
        result = replace(
            mapped(result, lambda v: v.to(data.device)), notes=result.notes, header=result.header
        )
    return result
