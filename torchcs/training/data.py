"""Data modules."""

import functools
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor
from torch.utils.data import DataLoader, Dataset
from torchvision.transforms import v2

from .. import _checks as checks
from .. import phantoms
from ..io.arrays import files_in, keys, load, luminance
from .examples import collate, single

_CACHE_BYTES = 2**30


class _Mapped(Dataset):
    """`length` items, item i being `make(sources[i % len(sources)])`."""

    def __init__(self, sources: Sequence[Any], make: Callable[[Any], Any], length: int) -> None:
        self.sources, self.make, self.length = sources, make, length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Any:
        return self.make(self.sources[index % len(self.sources)])


class _Split(lightning.LightningDataModule):
    """Sources split once into training and validation, by a hash of their names."""

    def __init__(
        self, sources: Sequence[Any], batch_size: int, validation: float, workers: int
    ) -> None:
        super().__init__()
        self.batch_size = checks.integer("batch_size", batch_size)
        self.workers = checks.integer("workers", workers, 0)
        held = max(round(checks.positive("validation", validation, most=1) * len(sources)), 1)
        if held >= len(sources):
            raise ValueError(
                f"validation={validation} of {len(sources)} files leaves none to train on; "
                "training needs at least two"
            )
        ordered = sorted(sources, key=lambda source: zlib.crc32(Path(source).name.encode()))
        self.held_out, self.training = ordered[:held], ordered[held:]

    def _loader(self, data: Dataset, shuffle: bool) -> DataLoader:
        return DataLoader(
            data, batch_size=self.batch_size, shuffle=shuffle, num_workers=self.workers,
            persistent_workers=self.workers > 0, pin_memory=torch.cuda.is_available(),
            collate_fn=collate,
        )  # fmt: skip

    def test_dataloader(self) -> DataLoader:
        return self.val_dataloader()

    def predict_dataloader(self) -> DataLoader:
        return self.val_dataloader()


class Images(_Split):
    """Random crops of a folder of images or arrays; the module simulates their measurements.

    Args:
        folder: searched with its subfolders. Without one, the photographs that scikit-image ships.
        crop: the side of a crop. Smaller images are padded by reflection.
        batch_size: crops in a batch.
        validation: the fraction of the files that is held out.
        epoch: crops in an epoch, so how often to validate and checkpoint. At least one per file.
        validation_crop: the side of the central crop that is scored; `crop` by default.
        grey: turns colour pictures grey. Otherwise channels, like all leading axes, are kept.
        phase: the fraction of crops given a smooth random phase, as MRI has. Above zero, all crops
            are complex.
        shrink: the fraction of crops taken from the image at down to half of its size.
        workers: loader processes.

    Examples:
        >>> from torchcs.training import Images
        >>> next(iter(Images(crop=32, batch_size=2).train_dataloader()))["x"].shape
        torch.Size([2, 32, 32])
    """

    def __init__(
        self,
        folder: str | None = None,
        crop: int = 64,
        batch_size: int = 4,
        validation: float = 0.05,
        epoch: int = 2000,
        validation_crop: int | None = None,
        grey: bool = True,
        phase: float = 0.0,
        shrink: float = 0.0,
        workers: int = 0,
    ) -> None:
        sources = phantoms.PHOTOGRAPHS if folder is None else files_in(folder, recursive=True)
        super().__init__(sources, batch_size, validation, workers)
        self.crop, self.grey = checks.integer("crop", crop), grey
        self.epoch = checks.integer("epoch", epoch)
        self.validation_crop = checks.integer("validation_crop", validation_crop or crop)
        self.phase = checks.positive("phase", phase, zero=True, most=1)
        self.shrink = checks.positive("shrink", shrink, zero=True, most=1)
        self._augment = v2.Compose(
            [v2.RandomCrop(crop), v2.RandomHorizontalFlip(), v2.RandomVerticalFlip()]
        )
        self._cache: dict[Any, Tensor] = {}

    def _image(self, source: Any) -> Tensor:
        if source in self._cache:
            return self._cache[source]
        bundled = not isinstance(source, Path)
        x = phantoms.photograph(str(source), colour=not self.grey) if bundled else load(source)
        x = checks.finite(str(source), x.to(torch.complex64 if x.is_complex() else torch.float32))
        if x.ndim < 2:
            raise ValueError(f"{source}: an image needs 2 axes, got shape {tuple(x.shape)}")
        x = luminance(x) if self.grey and x.shape[:-2] == (3,) else x
        if sum(kept.nbytes for kept in self._cache.values()) < _CACHE_BYTES:
            self._cache[source] = x
        return x

    def _sample(self, source: Any, training: bool) -> dict[str, Tensor]:
        x, side = self._image(source), self.crop if training else self.validation_crop
        if self.grey and x.ndim > 2:  # a volume or a stack gives one of its slices
            slices = x.flatten(0, -3)
            x = slices[torch.randint(len(slices), ()) if training else len(slices) // 2]
        # torchvision takes real channels, so a complex image goes through as two.
        parts = torch.stack([x.real, x.imag]) if x.is_complex() else x[None]
        if training and torch.rand(()) < self.shrink:
            smallest = min(x.shape[-2:])
            size = max(int(smallest * (0.5 + 0.5 * torch.rand(()))), min(side, smallest))
            parts = v2.functional.resize(parts, [size], v2.InterpolationMode.BICUBIC)
        for axis in (-2, -1):
            while parts.shape[axis] < side:
                parts = torch.cat([parts, parts.flip(axis)], axis)
        parts = self._augment(parts) if training else v2.functional.center_crop(parts, [side])
        parts = parts.mT if training and torch.rand(()) < 0.5 else parts
        x = torch.complex(*parts) if x.is_complex() else parts[0]
        if self.phase:
            seed = zlib.crc32(Path(source).name.encode())
            random = None if training else torch.Generator().manual_seed(seed)
            x = x * _random_phase(side, self.phase, random)
        return {"x": x}

    def train_dataloader(self) -> DataLoader:
        make = functools.partial(self._sample, training=True)
        return self._loader(_Mapped(self.training, make, max(self.epoch, len(self.training))), True)

    def val_dataloader(self) -> DataLoader:
        make = functools.partial(self._sample, training=False)
        return self._loader(_Mapped(self.held_out, make, len(self.held_out)), False)


def _random_phase(side: int, chance: float, random: torch.Generator | None) -> Tensor:
    """With probability `chance` a smooth field of unit magnitude, else ones."""
    wanted, size = torch.rand(2, generator=random)
    knots = 1.5 * size * (wanted < chance) * torch.randn(1, 1, 3, 3, generator=random)
    angle = torch.nn.functional.interpolate(knots, (side, side), mode="bicubic", align_corners=True)
    return torch.exp(1j * angle[0, 0])


class Pairs(_Split):
    """Stored measurements, one example a file: `.npz`, `.mat` or `.h5` with named arrays.

    Each file holds `y`, and may hold the image `x`, `sigma`, and any per-item tensor of the
    operator under its own name, such as `mask` or `maps`. Without `x`, train with `loss="split"`.

    Args:
        folder: searched with its subfolders.
        batch_size: examples in a batch; they may differ in size and in coils.
        validation: the fraction of the files that is held out.
        workers: loader processes.
    """

    def __init__(
        self, folder: str, batch_size: int = 4, validation: float = 0.05, workers: int = 0
    ) -> None:
        super().__init__(files_in(folder, recursive=True), batch_size, validation, workers)

    @staticmethod
    def _sample(path: Path) -> dict[str, Tensor]:
        names = keys(path)
        if "y" not in names:
            raise ValueError(
                f"{path}: needs an array named y; it has {', '.join(names) or 'no names'}"
            )
        arrays = {name: checks.finite(f"{path}: {name}", load(path, name)) for name in names}
        if "sigma" in arrays:
            arrays["sigma"] = arrays["sigma"].squeeze()
        return {name: single(x) for name, x in arrays.items()}

    def train_dataloader(self) -> DataLoader:
        return self._loader(_Mapped(self.training, self._sample, len(self.training)), True)

    def val_dataloader(self) -> DataLoader:
        return self._loader(_Mapped(self.held_out, self._sample, len(self.held_out)), False)
