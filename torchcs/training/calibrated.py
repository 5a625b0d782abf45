"""An instrument's files as examples: each calibrated once, and then kept on disk."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .. import __version__
from .. import _checks as checks
from .._files import naming, reading
from ..batches.groups import batch_of
from ..batches.ledger import fingerprint
from ..calibration.noise import estimate_noise
from ..engine.batching import Batcher
from ..instruments.base import Instrument, Scan
from ..instruments.mri.layout import fastmri_shape
from ..instruments.reconstruction import as_instrument, stated_stack, way_in
from ..instruments.solvers import Choice
from ..io import archive
from ..io.arrays import keys
from ..io.descriptions import build, describe, restore
from ..io.recording import Recording
from .examples import Batch, single

_FASTMRI = "reconstruction_rss", "reconstruction_esc"


class Place(NamedTuple):
    file: Path
    row: int | None  # of a stack that can be read in rows
    item: int | None  # in the file; or `None` for any of the row's, which are not counted yet


@dataclass
class Store:
    """The examples that `instrument` makes of files. Processes may share its `folder`."""

    instrument: Instrument
    key: str | None
    target: str | None
    folder: Path

    def __post_init__(self) -> None:
        self._settings = fingerprint(self.instrument, self.key, self.target, __version__)
        self._in_memory: dict[Path, Batch] = {}  # those whose operator no file can describe

    def places(self, file: Path) -> list[Place]:
        shape, axes = stated_stack(self.instrument, file, self.key)
        if shape and axes == len(shape) - 1:
            return [Place(file, row, None) for row in range(shape[0])]
        return [Place(file, None, item) for item in range(self._count(Place(file, None, 0)))]

    def example(self, place: Place) -> Batch:
        """`y`, `A`, `sigma`, and what `Scan.truth` gives; `columns` says that it is fastMRI's."""
        count = self._count(place)
        path = self._path(
            place, int(torch.randint(count, ())) if place.item is None else place.item
        )
        if path in self._in_memory:
            return {k: v for k, v in self._in_memory[path].items() if k != "items"}
        with reading(path):
            description, tensors = archive.read(path, "example")
        own = {name[2:]: tensors.pop(name) for name in [*tensors] if name.startswith("A.")}
        restore(A := build(description["operator"], own), own)
        return tensors | {"A": A}

    def _path(self, place: Place, item: int) -> Path:
        state, name = place.file.stat(), str(place.file.resolve())
        name = fingerprint(name, state.st_size, state.st_mtime_ns, self._settings)[:24]
        return self.folder / name / f"{place.row or 0}-{item}"

    def _count(self, place: Place) -> int:
        """The items in a file or row. The first is written last, so it vouches for the others."""
        if not ((first := self._path(place, 0)) in self._in_memory or first.exists()):
            try:
                examples = list(self._calibrated(place))
            except ValueError as error:
                raise ValueError(naming(place.file, error)) from error
            for item, example in reversed(list(enumerate(examples))):
                self._keep(self._path(place, item), example, len(examples))
        return int((self._in_memory.get(first) or archive.description_of(first))["items"])

    def _keep(self, path: Path, example: Batch, items: int) -> None:
        try:
            description = {"items": items, "operator": describe(example["A"])}
        except TypeError:
            self._in_memory[path] = example | {"items": items}
            return
        own = {f"A.{name}": values for name, values in example.pop("A").state_dict().items()}
        archive.write(path, "example", description, example | own)

    def _calibrated(self, place: Place) -> Iterator[Batch]:
        instrument = as_instrument(self.instrument, place.file)
        recording = instrument.open(place.file, self.key)
        recording._rows = None if place.row is None else slice(place.row, place.row + 1)
        (scan,) = way_in(instrument, [recording], None, Choice(joint=False), Batcher(None, "cpu"))
        if recording.losses:
            raise ValueError(recording.losses[0])
        batch = batch_of(scan)
        ys = single(scan.y).expand(*batch, *scan.A.oshape).reshape(-1, *scan.A.oshape)
        images, columns = (
            self._images(instrument, recording, scan, len(ys)),
            fastmri_shape(recording),
        )
        for item, (y, x) in enumerate(zip(ys, images)):
            A = scan.A.take(batch, slice(item, item + 1))
            if isinstance(scan.sigma, str):
                sigma = estimate_noise(y, A, domain=scan.domain).reshape(())
            else:
                sigma = checks.per_item("sigma", checks.nonnegative("sigma", scan.sigma), batch)
                sigma = sigma.flatten()[item].float()
            truth = scan._truth(item, x) if scan._truth else {} if x is None else {"x": x}
            truth = {name: single(values) for name, values in truth.items()}
            yield {
                "y": y,
                "A": A,
                "sigma": sigma,
                "columns": torch.tensor(columns is not None),
                **truth,
            }

    def _images(self, instrument: Instrument, recording: Recording, scan: Scan, count: int) -> Any:
        """The stored true image of each item, or `None` for each."""
        names = keys(recording.path) if fastmri_shape(recording) is not None else []
        name = self.target or next((name for name in _FASTMRI if name in names), None)
        if name is None:
            return [None] * count
        x = checks.finite(
            name, instrument._signal(Recording(recording.path, name)._part(recording._rows))
        )
        item = x.shape[-min(scan.A.ndim, 2) :]
        if x.numel() % (count * math.prod(item)):
            raise ValueError(f"{name} has shape {tuple(x.shape)}, but there are {count} images")
        return x.reshape(count, -1, *item).squeeze(1)
