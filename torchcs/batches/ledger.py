"""What each result in a folder was made from, so that a run resumes only from its own."""

import dataclasses
import hashlib
import inspect
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._files import replacing

_RECORDS = ".torchcs"
_FIRST_RELEASE = ".torchcs-settings.json"  # which kept no record of single results


def fingerprint(*parts: Any) -> str:
    """A digest of plain values, tensors, dataclasses, and modules with settings and tensors."""
    digest = hashlib.sha256()
    for part in parts:
        if dataclasses.is_dataclass(part):
            options = (getattr(part, option.name) for option in dataclasses.fields(part))
            part = fingerprint(type(part).__name__, *options)
        if isinstance(part, nn.Module):
            part = fingerprint(*map(_settings, part.modules()), *part.state_dict().values())
        if isinstance(part, Tensor):
            flat = part.detach().cpu().resolve_conj().contiguous().reshape(-1)
            digest.update(flat.view(torch.uint8).numpy().data)
            part = part.shape, part.dtype
        digest.update(repr(part).encode())
    return digest.hexdigest()


def _settings(module: nn.Module) -> tuple[str, list[tuple[str, Any]]]:
    plain = {
        name: value.__qualname__ if inspect.isfunction(value) else value
        for name, value in vars(module).items()
        if name[0] != "_"
    }
    kept = [item for item in plain.items() if isinstance(item[1], (int, float, str, tuple, dict))]
    return type(module).__name__, sorted(kept)


def origin(source: Path) -> str:
    """A digest that changes when a file, or one of a folder's files, does."""
    files = sorted(source.iterdir()) if source.is_dir() else [source]
    states = [(file.name, file.stat()) for file in files if file.is_file()]
    return fingerprint(source.resolve(), [(n, s.st_size, s.st_mtime_ns) for n, s in states])


@dataclasses.dataclass
class Ledger:
    """A hidden record for each result. An empty one says that it is ours, and to be made again."""

    settings: str
    _origins: dict[Path, str] = dataclasses.field(default_factory=dict)

    def mark(self, source: Path) -> str:
        """Taken before the input is read, and kept, in case it changes during the run."""
        if source not in self._origins:
            self._origins[source] = origin(source)
        return f"{self.settings} {self._origins[source]}"

    def is_done(self, source: Path, target: Path) -> bool:
        """Refuses a file that another run or another program put in the result's place."""
        if not target.exists():
            return False
        known = (record := _record_of(target)).exists()
        if not known and not target.with_name(_FIRST_RELEASE).exists():
            raise FileExistsError(
                f"{target}: is not from an earlier run; `overwrite` it, or choose another folder"
            )
        if (mark := record.read_text() if known else "") and not mark.startswith(self.settings):
            raise FileExistsError(
                f"{target.parent}: holds results made with other settings; `overwrite` them, "
                "or choose another folder"
            )
        return mark == self.mark(source)

    def open(self, target: Path) -> None:
        _record_of(target).parent.mkdir(parents=True, exist_ok=True)
        _record_of(target).write_text("")

    def close(self, source: Path, target: Path) -> None:
        with replacing(_record_of(target)) as temporary:
            temporary.write_text(self.mark(source))


def _record_of(target: Path) -> Path:
    return target.parent / _RECORDS / f"{target.name}.txt"
