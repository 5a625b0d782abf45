"""An instrument's own files as training data."""

import functools
import math
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .. import _checks as checks
from .._files import cache_folder
from ..batches.plan import SCANS
from ..instruments.kinds import KINDS, from_flags
from ..instruments.reconstruction import as_instrument
from ..io.arrays import files_in
from ..operators.joint import Joint
from ..operators.sensing.sense import SENSE
from .calibrated import Place, Store
from .data import _Mapped, _Split
from .examples import Batch, thinned
from .sensing import random_lines, random_mask, uniform


class Scans(_Split):
    """A folder of an instrument's files, read as `cs.reconstruct` reads them, one image an example.

    Fully sampled MRI is undersampled afresh each time, and its target is fastMRI's: the root sum of
    squares of the coils, cropped to the size that the file states. Other scans are used as they
    are, with `target` or with `loss="split"`. Files may differ in size, coils and units.

    A slice is calibrated when it is first needed, and then kept on disk, in about as much room as
    it had.

    Args:
        folder: searched with its subfolders.
        instrument: one of `cs.instruments`, or your own. Or what `--sensing` calls it; with
            options, as in `{"sensing": "mri", "coil_axis": -1}`.
        acceleration: the least and the most undersampling.
        masks: "lines", random or regular with a full centre; "any" Cartesian mask; or your own
            function of k-space's shape. Lines run down the columns in a fastMRI file, and else
            along either axis.
        target: the name of the array in each file that holds the true images, on the solver's axes.
            fastMRI's own names are found.
        key: which array holds the measurements, if the instrument cannot tell.
        cache: the folder for calibrated examples; by default `torchcs/scans` in the user's cache.
        batch_size: examples in a batch.
        validation: the fraction of the files that is held out.
        workers: loader processes.

    Examples:
        >>> from torchcs.training import Scans
        >>> scanner = cs.instruments.MRI(coils=4, ratio=1).operator((32, 32))
        >>> for n in (1, 2):
        ...     cs.save(f"scans/{n}.npy", scanner(n * cs.phantoms.shepp_logan(32)))
        >>> next(iter(Scans("scans", cache="cache").train_dataloader()))["y"].shape
        torch.Size([1, 4, 32, 32])
    """

    def __init__(
        self,
        folder: str,
        instrument: Any = "mri",
        acceleration: tuple[float, float] = (3.0, 8.0),
        masks: Literal["lines", "any"] | Callable = "lines",
        target: str | None = None,
        key: str | None = None,
        cache: str | None = None,
        batch_size: int = 1,
        validation: float = 0.1,
        workers: int = 0,
    ) -> None:
        if isinstance(instrument, (str, dict)):
            named = dict(instrument) if isinstance(instrument, dict) else {"sensing": instrument}
            name = checks.choice("sensing", named.pop("sensing", "mri"), list(KINDS))
            instrument = from_flags(name, named)
        instrument = as_instrument(instrument)
        files = files_in(folder, True, SCANS, instrument._option_files)
        super().__init__(files, batch_size, validation, workers)
        self.acceleration = [checks.positive("acceleration", fold) for fold in acceleration]
        self.masks = masks if callable(masks) else checks.choice("masks", masks, ("lines", "any"))
        home = cache_folder("scans")
        self._store = Store(instrument, key, target, Path(cache or home))

    def prepare_data(self) -> None:
        """What has to be calibrated to be counted is, in one process."""
        for file in (*self.training, *self.held_out):
            self._store.places(file)

    def _mask(self, shape: Sequence[int], coils: bool, columns: bool) -> Tensor:
        if callable(self.masks):
            return checks.tensor("the mask", self.masks(shape)).expand(*shape) != 0
        fold = math.exp(uniform(*map(math.log, self.acceleration)))
        if self.masks == "any":
            return random_mask(shape[-2:], fold, regular=coils).expand(*shape)
        return random_lines(shape[-2:], fold, coils, columns or uniform(0, 1) < 0.5).expand(*shape)

    def _sample(self, place: Place, training: bool) -> Batch:
        with torch.random.fork_rng([], enabled=not training):
            if not training:
                torch.manual_seed(zlib.crc32(f"{place.file.name} {place[1:]}".encode()))
            example = self._store.example(place)
            columns, A = bool(example.pop("columns")), example["A"]
            if example.pop("whole", None) is None:
                return example
            inner: Any = A.A if isinstance(A, Joint) else A
            grid, coils = (
                inner.ishape[-inner.spatial if isinstance(inner, SENSE) else 0 :],
                isinstance(inner, SENSE),
            )
            masks = [self._mask(grid, coils, columns) for _ in range(getattr(A, "count", 1))]
        kept = torch.stack(masks).unsqueeze(1) if coils else torch.stack(masks)
        kept = kept if isinstance(A, Joint) else kept[0]
        return example | {"y": example["y"] * kept, "A": thinned(A, kept)}

    def _data(self, files: Sequence[Path], training: bool) -> DataLoader:
        places = [place for file in files for place in self._store.places(file)]
        make = functools.partial(self._sample, training=training)
        return self._loader(_Mapped(places, make, len(places)), training)

    def train_dataloader(self) -> DataLoader:
        return self._data(self.training, True)

    def val_dataloader(self) -> DataLoader:
        return self._data(self.held_out, False)
