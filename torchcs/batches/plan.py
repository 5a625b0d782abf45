"""Which inputs go to which outputs."""

import os
from collections.abc import Iterable
from pathlib import Path

from .._files import PathLike
from ..instruments.base import Instrument
from ..io.arrays import RAW, ending, files_in, format_of
from ..io.measurements import ENDING

SCANS = (ENDING, *RAW)  # files that hold no plain array


def stem(path: Path) -> str:
    """The file's name without its format's ending."""
    return path.name if path.is_dir() else path.name[: len(path.name) - len(ending(path))]


def expanded(paths: Iterable[PathLike]) -> list[Path]:
    """The paths, with each folder's files in its place."""
    return [f for p in map(Path, paths) for f in (files_in(p) if p.is_dir() else [p])]


def scans_in(inputs: PathLike | Iterable[PathLike], instrument: Instrument) -> list[Path]:
    """The inputs, with its scans in the place of each folder that is not itself one."""
    found: list[Path] = []
    for path in map(Path, [inputs] if isinstance(inputs, (str, os.PathLike)) else inputs):
        many = path.is_dir() and not instrument._is_one_scan(path)
        found += files_in(path, also=SCANS, without=instrument._option_files) if many else [path]
    if not found:
        raise ValueError("inputs is empty: it needs at least one file")
    return found


def pair_up(
    sources: list[Path],
    output: PathLike,
    suffix: str,
    protected: Iterable[PathLike] = (),
) -> dict[Path, Path]:
    """Each input file with its output: `output` itself if it is a file's name, else one inside it.

    Refuses two inputs with one output, and any output that is an input or is `protected`.
    """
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
