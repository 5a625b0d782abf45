"""Which inputs go to which outputs, and which of them are done already."""

import dataclasses
import hashlib
import inspect
import json
import os
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._files import PathLike, replacing
from ..io.arrays import RAW, ending, files_in, format_of
from ..io.measurements import ENDING

SCANS = (ENDING, *RAW)  # files that hold no plain array
_SETTINGS = ".torchcs-settings.json"


def stem(path: Path) -> str:
    """The file's name without its format's ending."""
    return path.name if path.is_dir() else path.name[: len(path.name) - len(ending(path))]


def expanded(paths: Iterable[PathLike], also: tuple[str, ...] = ()) -> list[Path]:
    """The paths, with each folder's files in its place."""
    return [f for p in map(Path, paths) for f in (files_in(p, also=also) if p.is_dir() else [p])]


def scans_in(inputs: PathLike | Iterable[PathLike], is_one: Callable[[Path], bool]) -> list[Path]:
    """The inputs, with its files in the place of each folder that is not one scan."""
    given = map(Path, [inputs] if isinstance(inputs, (str, os.PathLike)) else inputs)
    found = [f for p in given for f in ([p] if p.is_dir() and is_one(p) else expanded([p], SCANS))]
    if not found:
        raise ValueError("inputs is empty: it needs at least one file")
    return found


def pair_up(
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    suffix: str,
    protected: Iterable[PathLike] = (),
    is_one: Callable[[Path], bool] = lambda folder: False,
) -> dict[Path, Path]:
    """Each input file with its output: `output` itself if it is a file's name, else one inside it.

    Refuses two inputs with one output, and any output that is an input or is `protected`.
    """
    sources = scans_in(inputs, is_one)
    output = Path(output)
    if names_a_file(output):
        if len(sources) > 1:
            raise ValueError(
                f"{output}: {len(sources)} inputs need a folder as the output, not a file"
            )
        pairs = {sources[0]: output}
    else:
        if output.is_file():
            raise ValueError(f"{output}: is a file with an unknown ending, not a folder")
        pairs = {source: output / (stem(source) + suffix) for source in sources}
    taken = {Path(path).resolve() for path in (*sources, *protected)}
    claimed: dict[Path, Path] = {}
    for source, target in pairs.items():
        if suffix != ENDING:
            format_of(target)
        if target.resolve() in taken:
            raise ValueError(f"{target}: is an input, and would be replaced; choose another output")
        if claimed.setdefault(target, source) != source:
            raise ValueError(f"{claimed[target]} and {source} would both be written to {target}")
    return pairs


def names_a_file(output: Path) -> bool:
    """Whether an output name has an ending, and is not a dotted folder name such as `run-0.5`."""
    return not output.is_dir() and ending(output)[1:2].isalpha()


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


def claim(folder: Path, settings: str, overwrite: bool) -> None:
    """Note the settings in an output folder, so that a run resumes only from its own results."""
    note = folder / _SETTINGS
    if note.exists() and not overwrite and json.loads(note.read_text())["settings"] != settings:
        raise FileExistsError(
            f"{folder}: holds results made with other settings; overwrite them, "
            "or choose another folder"
        )
    with replacing(note) as temporary:
        temporary.write_text(json.dumps({"version": 1, "settings": settings}))


def is_done(source: Path, target: Path) -> bool:
    """Whether `target` was made from the present `source`. Outputs appear only when whole."""
    return target.exists() and source.exists() and target.stat().st_mtime >= source.stat().st_mtime
