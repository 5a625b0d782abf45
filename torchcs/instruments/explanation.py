"""How a file would be read, without solving it."""

import math
from pathlib import Path

import torch

from ..engine.batching import Batcher
from ..io.arrays import RAW, ending, keys
from ..io.recording import Recording
from ..io.summary import operator_name, raw_format
from .base import Instrument
from .reconstruction import stated_stack, way_in
from .solvers import Choice

_KEYS = {"kspace": "mri", "exchange/data": "radon"}
_ROWS = 4  # of a long stack, that are read


def likely_kind(path: Path, key: str | None) -> str | None:
    """The `--sensing` that a file's format, or the names of its arrays, stand for."""
    if not path.is_dir() and (name := raw_format(path)):
        return "radio" if name == RAW[".uvfits"] else "mri"
    if ending(path) == ".cfl":
        return "mri" if Recording(path).data.is_complex() else None
    return next((_KEYS[name] for name in ([key] if key else keys(path)) if name in _KEYS), None)


def explained(path: Path, key: str | None, instrument: Instrument) -> list[str]:
    """A line for each guess, then for the problem, its solver and the image."""
    recording, lines = instrument.open(path, key), []
    shape, axes = stated_stack(instrument, path, key)
    if axes and len(shape) > axes and shape[0] > 4 * _ROWS:
        recording._rows = slice(start := (shape[0] - _ROWS) // 2, start + _ROWS)
        lines.append(f"read in slices; what follows is of {_ROWS} of its {shape[0]}")
    (scan,) = way_in(instrument, [recording], None, Choice(), Batcher(None, None))
    A, x = scan.A, scan.A.H(torch.zeros_like(scan.y))
    share = float(torch.as_tensor(A.measurements).float().mean()) / math.prod(x.shape[-A.ndim :])
    return [
        *lines,
        *(f"note: {note}" for note in dict.fromkeys([*recording.notes, *recording.losses])),
        f"operator: {operator_name(A)}, {share:.3g} measurements for each unknown",
        f"solver: {type(instrument.solver(A)).__name__}",
        f"image: {' x '.join(map(str, (scan.finish(x) if scan.finish else x).shape))}",
    ]
