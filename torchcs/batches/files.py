"""Reconstructing files: resumable, tolerant of bad ones, and shared out under torchrun."""

import contextlib
import datetime
import functools
import math
import operator
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch

from .. import _checks as checks
from .._files import PathLike
from ..engine.batching import Batcher
from ..engine.result import mapped
from ..engine.solver import Solver
from ..instruments.base import Instrument, Scan
from ..instruments.reconstruction import as_instrument, stated_stack, way_in, way_out
from ..instruments.solvers import Choice
from ..io import stacks
from ..io.arrays import save
from ..io.recording import Recording
from ..operators.base import LinearOperator
from . import scale
from .plan import claim, fingerprint, is_done, names_a_file, pair_up


@dataclass
class Report:
    """What `reconstruct_files` did in this process.

    Attributes:
        written, skipped: inputs with their outputs; the skipped ones were done already.
        failed: inputs with the reason, in one line.
        notes: the written inputs with what was guessed.
    """

    written: dict[Path, Path] = field(default_factory=dict)
    skipped: dict[Path, Path] = field(default_factory=dict)
    failed: dict[Path, str] = field(default_factory=dict)
    notes: dict[Path, tuple[str, ...]] = field(default_factory=dict)


class _Piece(NamedTuple):
    """A file, or a slice of a large stack, and where its result goes."""

    source: Path
    target: Path
    rows: slice | None = None
    staged: bool = False  # whether the target is only a part of the output, or not yet its format


class _Loaded(NamedTuple):
    piece: _Piece
    instrument: Instrument
    recording: Recording
    scan: Scan


def reconstruct_files(
    solver: Solver | str | None,
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    A: Instrument | LinearOperator | None = None,
    sigma: float | str | None = None,
    *,
    key: str | None = None,
    suffix: str = ".npy",
    batch_size: int = 16,
    device: torch.device | str | None = None,
    overwrite: bool = False,
    joint: bool | None = None,
) -> Report:
    """Reconstruct files, folders of them and large stacks, in bounded memory.

    A bad file is reported and the rest go on. Run again, it skips what is done. Under `torchrun`,
    each process takes its share.

    Args:
        solver: as for `reconstruct`; `None` for the instrument's own.
        inputs: measurement files, or with `A` any arrays that `load` reads; or folders of them. A
            long first axis of `.npy` or HDF5 is read in slices.
        output: a folder, or for one input a file's name.
        A: the instrument, or the operator, of raw arrays.
        sigma: by default a measurement file's own, or else "auto".
        key: as for `load`.
        suffix: the format of the files in an output folder.
        batch_size, device: as for `stream`.
        overwrite: redoes what is done.
        joint: as for `reconstruct`.

    Examples:
        >>> A = cs.SpreadSpectrum((16, 16), 0.5, seed=0)
        >>> cs.save_measurements("scans/flat.tcs", A(torch.ones(16, 16)), A, sigma=0)
        >>> len(cs.reconstruct_files(cs.ADMM(), "scans", "images").written)
        1
    """
    choice = Choice(solver, joint=joint)
    run = Run(choice, as_instrument(A), key, sigma, Batcher(batch_size, device))
    pairs = pair_up(inputs, output, suffix, (), run.instrument._is_one_scan)
    return run.all(pairs, Path(output), overwrite)


@dataclass
class Run:
    """One pass over some files."""

    choice: Choice
    instrument: Instrument
    key: str | None
    sigma: float | str | None
    batcher: Batcher
    announce: Callable[[Path, Path | str], None] = lambda source, outcome: None
    progress: bool = False
    report: Report = field(default_factory=Report)
    peak: float = 1.0  # what its pictures were divided by

    def all(self, pairs: dict[Path, Path], output: Path, overwrite: bool) -> Report:
        if self.sigma not in (None, "auto"):
            checks.positive("sigma", self.sigma, zero=True)
        rank, world = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        settings = fingerprint(self.choice, self.instrument, self.key, self.sigma)
        folder = not names_a_file(output)
        with _processes(world) as barrier:
            if folder:
                claim(output, settings, overwrite)
            done = {s: t for s, t in pairs.items() if folder and not overwrite and is_done(s, t)}
            left = [pair for pair in pairs.items() if pair[0] not in done]
            pieces = [piece for pair in left for piece in self._pieces(*pair, settings)]
            # Otherwise a kill would leave old results that look new.
            if overwrite and folder and rank == 0:
                for target in pairs.values():
                    target.unlink(missing_ok=True)
            self.report.skipped = done if rank == 0 else {}
            barrier()  # every process has made the same plan before any of them writes
            mine = (
                p for p in pieces[rank::world] if not p.staged or not is_done(p.source, p.target)
            )
            for group in self._groups(mine):
                self._solve(group)
            barrier()
        if rank == 0:
            self._join(pieces, pairs, output if folder else None, bool(done))
        return self.report

    def _fail(self, source: Path, error: Exception) -> None:
        reason = " ".join(str(error).split()) or type(error).__name__
        reason = reason if reason.startswith(str(source)) else f"{source}: {reason}"
        if source not in self.report.failed:
            self.report.failed[source] = reason
            self.announce(source, reason)

    def _pieces(self, source: Path, target: Path, settings: str) -> list[_Piece]:
        try:
            shape, axes = stated_stack(self.instrument, source, self.key)
        except (OSError, ValueError):
            shape = axes = None  # whoever loads it reports why
        axes = axes and axes + bool(self.choice.joint)
        if not shape or not axes or math.prod(shape[:-axes]) <= self.batcher.size:
            stage = target.with_name(f".{target.name}.{settings[:12]}.parts") / "whole.npy"
            return [
                _Piece(source, stage, None, True)
                if scale.is_needed(target)
                else _Piece(source, target)
            ]
        rows = max(self.batcher.size // math.prod(shape[1:-axes]), 1)
        parts = target.with_name(f".{target.name}.{settings[:12]}.{rows}.parts")
        return [
            _Piece(source, parts / f"{i}.npy", slice(i, i + rows), True)
            for i in range(0, shape[0], rows)
        ]

    def _load(self, piece: _Piece) -> _Loaded:
        instrument = as_instrument(self.instrument, piece.source)
        recording = instrument.open(piece.source, self.key)
        recording.rows = piece.rows
        scan = way_in(instrument, recording, self.sigma, self.choice)
        return _Loaded(piece, instrument, recording, scan)

    def _groups(self, pieces: Iterable[_Piece]) -> Iterator[list[_Loaded]]:
        """Neighbours that can be solved as one batch."""
        group: list[_Loaded] = []
        for piece in pieces:
            try:
                loaded = self._load(piece)
            except Exception as error:
                self._fail(piece.source, error)
                continue
            if group and not _alike(group[0], loaded):
                yield group
                group = []
            group.append(loaded)
            if (
                len(group) * math.prod(loaded.scan.y.shape[: -loaded.scan.A.odim])
                >= self.batcher.size
            ):
                yield group
                group = []
        if group:
            yield group

    def _solve(self, group: list[_Loaded]) -> None:
        scans, first = [loaded.scan for loaded in group], group[0].scan
        try:
            y, sigma = torch.stack([scan.y for scan in scans]), first.sigma
            if not isinstance(sigma, str) and len({id(scan.sigma) for scan in scans}) > 1:
                levels = (checks.nonnegative("sigma", scan.sigma).double() for scan in scans)
                sigma = torch.stack([s.expand(first.y.shape[: -first.A.odim]) for s in levels])
            solver = self.choice(group[0].instrument, first.A, first.domain)
            together = self.batcher.solve(solver, y, first.A, sigma, self.progress)
            results = [
                way_out(scan, recording, mapped(together, operator.itemgetter(place)))
                for place, (_, _, recording, scan) in enumerate(group)
            ]
        except Exception as error:
            if len(group) == 1:
                return self._fail(group[0].piece.source, error)
            for member in group:
                self._solve([member])
            return
        for (piece, _, recording, _), result in zip(group, results):
            for loss in recording.losses:
                self._fail(piece.source, ValueError(loss))
            self.report.notes[piece.source] = result.notes
            self._write(piece, functools.partial(save, piece.target, result))

    def _write(self, piece: _Piece, write: Callable[[], None]) -> None:
        try:
            write()
        except (OSError, ValueError, ImportError) as error:
            return self._fail(piece.source, error)
        if not piece.staged:
            self.report.written[piece.source] = piece.target
            self.announce(piece.source, piece.target)

    def _join(
        self, pieces: list[_Piece], pairs: dict[Path, Path], folder: Path | None, resumed: bool
    ) -> None:
        staged: dict[Path, list[Path]] = {}
        for piece in (piece for piece in pieces if piece.staged):
            staged.setdefault(piece.source, []).append(piece.target)
        whole = {s: parts for s, parts in staged.items() if all(is_done(s, p) for p in parts)}
        pictures = [p for s, parts in whole.items() if scale.is_needed(pairs[s]) for p in parts]
        self.peak = scale.settle(pictures, folder, resumed) if pictures else 1.0
        for source, parts in whole.items():
            if self.peak != 1:
                note = f"picture divided by {self.peak:.6g}; other formats keep the values"
                self.report.notes[source] = (*self.report.notes.get(source, ()), note)
            header = as_instrument(self.instrument, source)._header
            joining = functools.partial(stacks.join, pairs[source], parts, header, self.peak)
            self._write(_Piece(source, pairs[source]), joining)
            if source in self.report.written or len(parts) == 1:
                shutil.rmtree(parts[0].parent)


def _alike(*pair: _Loaded) -> bool:
    first, second = (
        (type(instrument), s.y.shape, s.y.dtype, s.domain, type(s.sigma))
        for _, instrument, _, s in pair
    )
    A, B = (loaded.scan.A for loaded in pair)
    return first == second and not A.batch_shape and (A is B or fingerprint(A) == fingerprint(B))


@contextlib.contextmanager
def _processes(world: int) -> Iterator[Callable[[], Any]]:
    """A way to wait for the other processes, if there are any."""
    if world == 1:
        yield lambda: None
        return
    from torch import distributed

    ours = not distributed.is_initialized()
    if ours:
        distributed.init_process_group("gloo", timeout=datetime.timedelta(days=7))
    try:
        yield distributed.barrier
    finally:
        if ours:
            distributed.destroy_process_group()
