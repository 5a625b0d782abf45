"""Reconstructing files: resumable, tolerant of bad ones, and shared out under torchrun."""

import contextlib
import copy
import datetime
import functools
import math
import os
import shutil
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._files import PathLike
from ..io import stacks
from ..io.arrays import is_picture, load, save
from ..io.measurements import Measurements, is_ours, load_measurements
from ..operators.base import LinearOperator
from ..solvers.base import Solver
from .plan import claim, fingerprint, is_done, names_a_file, pair_up
from .streaming import Batcher


@dataclass
class Report:
    """What `reconstruct_files` did in this process.

    Attributes:
        written, skipped: inputs with their outputs; the skipped ones were done already.
        failed: inputs with the reason, in one line.
    """

    written: dict[Path, Path] = field(default_factory=dict)
    skipped: dict[Path, Path] = field(default_factory=dict)
    failed: dict[Path, str] = field(default_factory=dict)


class RawReader:
    """How raw arrays become measurements. The command line's reader also calibrates."""

    def __init__(self, A: LinearOperator | None, key: str | None = None) -> None:
        self.A, self._key = A, key

    def key(self, path: Path) -> str | None:
        """Which array of the file to read."""
        return self._key

    def item_axes(self, path: Path, shape: tuple[int, ...]) -> int | None:
        """How many trailing axes are one item, if the array may be read in slices."""
        return None if self.A is None or self.A.batch_shape else self.A.odim

    def __call__(self, path: Path, y: Tensor) -> Measurements:
        if self.A is None:
            raise ValueError("holds a plain array, so it needs an operator")
        return Measurements(y if y.is_complex() or y.is_floating_point() else y.float(), self.A)

    def __repr__(self) -> str:
        return fingerprint(self._key, self.A)


class _Piece(NamedTuple):
    """A file, or a slice of a large stack, and where its result goes."""

    source: Path
    target: Path
    rows: slice | None = None


def reconstruct_files(
    solver: Solver,
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    A: LinearOperator | None = None,
    sigma: float | str | None = None,
    *,
    key: str | None = None,
    suffix: str = ".npy",
    batch_size: int = 16,
    device: torch.device | str | None = None,
    overwrite: bool = False,
) -> Report:
    """Reconstruct files, folders of them and large stacks, in bounded memory.

    A bad file is reported and the rest go on. Run again, it skips what is done. Under `torchrun`,
    each process takes its share.

    Args:
        solver: a solver or a network.
        inputs: measurement files, or with `A` any arrays that `load` reads; or folders of them. A
            long first axis of `.npy` or HDF5 is read in slices.
        output: a folder, or for one input a file's name.
        A: the operator of raw arrays.
        sigma: by default a measurement file's own, or else "auto".
        key: as for `load`.
        suffix: the format of the files in an output folder.
        batch_size, device: as for `stream`.
        overwrite: redoes what is done.

    Examples:
        >>> A = cs.SpreadSpectrum((16, 16), 0.5, seed=0)
        >>> cs.save_measurements("scans/flat.tcs", A(torch.ones(16, 16)), A, sigma=0)
        >>> len(cs.reconstruct_files(cs.ADMM(), "scans", "images").written)
        1
    """
    checks.instance("solver", solver, Solver, "cs.SARA()")
    run = Run(
        lambda A: solver, fingerprint(solver), RawReader(A, key), sigma, Batcher(batch_size, device)
    )
    return run.all(pair_up(inputs, output, suffix), Path(output), overwrite)


@dataclass
class Run:
    """One pass over some files."""

    solver_for: Callable[[LinearOperator], Solver]
    solver_name: str
    reader: RawReader
    sigma: float | str | None
    batcher: Batcher
    announce: Callable[[Path, Path | str], None] = lambda source, outcome: None
    progress: bool = False
    report: Report = field(default_factory=Report)

    def all(self, pairs: dict[Path, Path], output: Path, overwrite: bool) -> Report:
        if self.sigma not in (None, "auto"):
            checks.positive("sigma", self.sigma, zero=True)
        rank, world = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        settings = fingerprint(self.solver_name, repr(self.reader), self.sigma)
        folder = not names_a_file(output)
        with _processes(world) as barrier:
            if folder:
                claim(output, settings, overwrite)
            done = {s: t for s, t in pairs.items() if folder and not overwrite and is_done(s, t)}
            pieces = [
                piece
                for s, t in pairs.items()
                if s not in done
                for piece in self._pieces(s, t, settings)
            ]
            # Otherwise a kill would leave old results that look new.
            if overwrite and folder and rank == 0:
                for target in pairs.values():
                    target.unlink(missing_ok=True)
            self.report.skipped = done if rank == 0 else {}
            barrier()  # every process has made the same plan before any of them writes
            mine = (
                p for p in pieces[rank::world] if p.rows is None or not is_done(p.source, p.target)
            )
            for group in self._groups(mine):
                self._solve(group)
            barrier()
        if rank == 0:
            self._join(pieces, pairs)
        return self.report

    def _fail(self, source: Path, error: Exception) -> None:
        reason = " ".join(str(error).split()) or type(error).__name__
        reason = reason if reason.startswith(str(source)) else f"{source}: {reason}"
        if source not in self.report.failed:
            self.report.failed[source] = reason
            self.announce(source, reason)

    def _pieces(self, source: Path, target: Path, settings: str) -> list[_Piece]:
        try:
            shape = (
                None if is_ours(source) else stacks.stated_shape(source, self.reader.key(source))
            )
            axes = shape and self.reader.item_axes(source, shape)
        except (OSError, ValueError):
            shape = axes = None  # whoever loads it reports why
        if not shape or not axes or math.prod(shape[:-axes]) <= self.batcher.size:
            return [_Piece(source, target)]
        rows = max(self.batcher.size // math.prod(shape[1:-axes]), 1)
        parts = target.with_name(f".{target.name}.{settings[:12]}.{rows}.parts")
        return [
            _Piece(source, parts / f"{i}.npy", slice(i, i + rows)) for i in range(0, shape[0], rows)
        ]

    def _load(self, piece: _Piece) -> Measurements:
        source = piece.source
        if is_ours(source):
            data = load_measurements(source)
        else:
            key = self.reader.key(source)
            data = self.reader(
                source,
                load(source, key)
                if piece.rows is None
                else stacks.load_rows(source, key, piece.rows),
            )
        checks.finite(
            "y", data.A.check(data.y.to(next(iter(data.A.tensors()), data.y).device), adjoint=True)
        )
        return data if self.sigma is None else data._replace(sigma=self.sigma)  # type: ignore[arg-type]

    def _groups(self, pieces: Iterable[_Piece]) -> Iterator[list[tuple[_Piece, Measurements]]]:
        """Neighbours that can be solved as one batch."""
        group: list[tuple[_Piece, Measurements]] = []
        for piece in pieces:
            try:
                data = self._load(piece)
            except Exception as error:
                self._fail(piece.source, error)
                continue
            if group and not _alike(group[0][1], data):
                yield group
                group = []
            group.append((piece, data))
            if len(group) * math.prod(data.y.shape[: -data.A.odim]) >= self.batcher.size:
                yield group
                group = []
        if group:
            yield group

    def _solve(self, group: list[tuple[_Piece, Measurements]]) -> None:
        y, A, sigma, domain = group[0][1]
        try:
            solver = self.solver_for(A)
            if domain and not solver.domain:
                solver = copy.copy(solver)
                solver.domain = domain
            level: Any = "auto" if sigma is None else sigma
            if isinstance(sigma, Tensor):
                levels: list[Any] = [data.sigma for _, data in group]
                level = torch.stack([s.expand(y.shape[: -A.odim]).double() for s in levels])
            images = self.batcher.solve(
                solver, torch.stack([data.y for _, data in group]), A, level, self.progress
            )
        except Exception as error:
            if len(group) == 1:
                return self._fail(group[0][0].source, error)
            for member in group:
                self._solve([member])
            return
        for (piece, _), x in zip(group, images):
            self._write(
                piece,
                functools.partial(
                    save, piece.target, _visible(x) if is_picture(piece.target) else x
                ),
            )

    def _write(self, piece: _Piece, write: Callable[[], None]) -> None:
        try:
            write()
        except (OSError, ValueError, ImportError) as error:
            return self._fail(piece.source, error)
        if piece.rows is None:
            self.report.written[piece.source] = piece.target
            self.announce(piece.source, piece.target)

    def _join(self, pieces: list[_Piece], pairs: dict[Path, Path]) -> None:
        sliced: dict[Path, list[Path]] = {}
        for piece in pieces:
            if piece.rows is not None:
                sliced.setdefault(piece.source, []).append(piece.target)
        for source, parts in sliced.items():
            if all(is_done(source, part) for part in parts):
                self._write(
                    _Piece(source, pairs[source]),
                    functools.partial(stacks.join, pairs[source], parts),
                )
            if source in self.report.written:
                shutil.rmtree(parts[0].parent)


def _alike(a: Measurements, b: Measurements) -> bool:
    first, second = ((m.y.shape, m.y.dtype, m.domain, type(m.sigma)) for m in (a, b))
    if first != second or a.A.batch_shape:
        return False
    return a.A is b.A or fingerprint(a.A) == fingerprint(b.A)


def _visible(x: Tensor) -> Tensor:
    """An image in an instrument's units, scaled so that its picture is not black or white."""
    peak = float(x.abs().max())
    return x / peak if peak > 2 or 0 < peak < 0.1 else x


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
