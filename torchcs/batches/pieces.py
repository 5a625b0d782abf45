"""Files, and slices of large stacks, in portions that are read at once."""

import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from ..engine.batching import Batcher
from ..instruments.base import Instrument
from ..instruments.reconstruction import stated_stack
from ..kernels import cores
from . import scale

_WHOLE = 16  # items: a stack of no more is not sliced
_VALUES = 2**21  # in a slice
_BYTES_A_CORE, _BYTES_A_GPU = 2**23, 2**28  # of measurements: enough to keep either busy
_MOST = 256  # items: an interrupted run loses little


class Piece(NamedTuple):
    """A file, or a slice of a large stack, and where its result goes."""

    source: Path
    target: Path
    rows: slice | None = None
    staged: bool = False  # whether the target is only a part of the output, or not yet its format
    items: int = 1  # as far as can be told without reading it
    size: int = 0  # in bytes, likewise


def pieces_of(
    source: Path, target: Path, instrument: Instrument, key: str | None, *,
    joint: bool, batch_size: int | None, mark: str,
) -> list[Piece]:  # fmt: skip
    """Parts wait beside the target, in a hidden folder whose name has the `mark`."""
    try:
        size = source.stat().st_size
        shape, axes = stated_stack(instrument, source, key)
    except (OSError, ValueError):
        size, shape, axes = 0, None, None  # whoever loads it reports why
    axes = axes and axes + joint
    count = math.prod(shape[:-axes]) if shape and axes else 1
    if count <= (batch_size or _WHOLE):
        stage = target.with_name(f".{target.name}.{mark}.parts") / "whole.npy"
        staged = scale.is_needed(target)
        return [Piece(source, stage if staged else target, None, staged, count, size)]
    most = batch_size or min(max(_VALUES // max(math.prod(shape[-axes:]), 1), 4), _MOST)
    each, length = count // shape[0], shape[0]
    rows = max(most // each, 1)
    parts = target.with_name(f".{target.name}.{mark}.{rows}.parts")
    return [
        Piece(
            source, parts / f"{i}.npy", slice(i, i + rows), True,
            each * min(rows, length - i), size * rows // length,
        )
        for i in range(0, length, rows)
    ]  # fmt: skip


def are_enough(items: int, size: int, batcher: Batcher) -> bool:
    """Whether so many items, of so many bytes, make a full batch."""
    threads = cores.wanted()
    wanted = _BYTES_A_CORE * threads if batcher.device.type == "cpu" else _BYTES_A_GPU
    return items >= (batcher.asked or _MOST) or size >= wanted


def portions(pieces: Iterable[Piece], batcher: Batcher) -> Iterator[list[Piece]]:
    portion: list[Piece] = []
    for piece in pieces:
        portion.append(piece)
        if are_enough(sum(p.items for p in portion), sum(p.size for p in portion), batcher):
            yield portion
            portion = []
    if portion:
        yield portion
