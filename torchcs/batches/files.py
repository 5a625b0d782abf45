"""Reconstructing files: resumable, tolerant of bad ones, and shared out under torchrun."""

import contextlib
import datetime
import functools
import glob
import itertools
import math
import os
import shutil
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import _checks as checks
from .._files import PathLike, naming
from ..engine.batching import Batcher
from ..engine.progress import Bar
from ..engine.result import Result
from ..engine.solver import Solver
from ..instruments.base import Instrument, Scan
from ..instruments.reconstruction import as_instrument, way_in, way_out
from ..instruments.solvers import Choice
from ..io import stacks
from ..io.arrays import save
from ..io.headers import Header, is_sky
from ..io.measurements import is_ours
from ..io.recording import Recording
from ..kernels import cores
from ..operators.base import LinearOperator
from . import scale
from .groups import batch_of, kind_of, merged, parted
from .ledger import Ledger, fingerprint
from .pieces import Piece, are_enough, pieces_of, portions
from .plan import names_a_file, pair_up, scans_in, stem
from .previews import first_guess

_LOSSY = ".lossy"  # the ending of a mark beside a part that lost items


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


class _Loaded(NamedTuple):
    piece: Piece
    instrument: Instrument
    recording: Recording
    scan: Scan

    @property
    def items(self) -> int:
        return math.prod(batch_of(self.scan))


class _Failed(NamedTuple):
    source: Path
    error: Exception


def reconstruct_files(
    solver: Solver | str | None,
    inputs: PathLike | Iterable[PathLike],
    output: PathLike,
    A: Instrument | LinearOperator | None = None,
    sigma: float | str | None = None,
    *,
    key: str | None = None,
    suffix: str = ".npy",
    batch_size: int | None = 16,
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
        batch_size, device: as for `stream`; `None` solves as many at once as fit.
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
    pairs = pair_up(scans_in(inputs, run.instrument), output, suffix)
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
    previewed: bool = False  # whether to keep `guesses`, by input and first row
    report: Report = field(default_factory=Report)
    guesses: dict[Path, dict[int, Tensor]] = field(default_factory=lambda: defaultdict(dict))
    headers: dict[Path, Header | None] = field(default_factory=dict)  # of the results
    peak: float = 1.0  # what its pictures were divided by
    _ledger: Ledger = field(init=False)
    _in_a_folder: bool = field(init=False)

    def all(self, pairs: dict[Path, Path], output: Path, overwrite: bool) -> Report:
        if self.sigma not in (None, "auto"):
            checks.positive("sigma", self.sigma, zero=True)
        rank, world = int(os.environ.get("RANK", 0)), int(os.environ.get("WORLD_SIZE", 1))
        self._ledger = Ledger(fingerprint(self.choice, self.instrument, self.key, self.sigma))
        folder = self._in_a_folder = not names_a_file(output)
        with _processes(world) as barrier:
            resumable = pairs if folder and not overwrite else {}
            done = {s: t for s, t in resumable.items() if self._ledger.is_done(s, t)}
            left = {source: target for source, target in pairs.items() if source not in done}
            pieces = [piece for pair in left.items() for piece in self._pieces(*pair)]
            mine = [p for p in pieces[rank::world] if not (p.staged and _is_sound(p.target))]
            self.report.skipped = done if rank == 0 else {}
            barrier()  # every process has made the same plan before any of them writes
            for target in left.values() if folder and rank == 0 else ():
                self._ledger.open(target)
            barrier()
            self._work_through(mine)
            barrier()
        if rank == 0:
            self._join(pieces, pairs, output if folder else None, bool(done))
        return self.report

    def header_of(self, source: Path) -> Header | None:
        """Its result's; or its instrument's, if another process or an earlier run solved it."""
        return self.headers.get(source, as_instrument(self.instrument, source)._header)

    def _fail(self, source: Path, error: Exception) -> None:
        reason = naming(source, error)
        if source not in self.report.failed:
            self.report.failed[source] = reason
            self.announce(source, reason)

    def _pieces(self, source: Path, target: Path) -> list[Piece]:
        mark = fingerprint(self._ledger.mark(source))[:12]
        return pieces_of(
            source, target, self.instrument, self.key,
            joint=bool(self.choice.joint), batch_size=self.batcher.asked, mark=mark,
        )  # fmt: skip

    def _work_through(self, pieces: list[Piece]) -> None:
        """While one batch is solved, the next is read and the last is written."""
        parts, total = list(portions(pieces, self.batcher)), sum(piece.items for piece in pieces)
        reading: Any = (
            cores.in_turn(self._load, parts, 1, cores.wanted())
            if len(parts) > 1
            else (self._load(part) for part in parts)
        )
        with contextlib.closing(reading), Bar(self.progress, "image", total) as bar:
            groups = self._groups(itertools.chain.from_iterable(reading), bar)
            outcomes = (o if isinstance(o, _Failed) else self._solve(o, bar) for o in groups)
            with ThreadPoolExecutor(1) as writer:
                writing = writer.submit(self._keep, [])
                for outcome in outcomes:
                    writing.result()
                    writing = writer.submit(self._keep, outcome)
                writing.result()

    def _load(self, pieces: list[Piece]) -> list[_Loaded | _Failed]:
        """Together if that can be done, so that they are calibrated together; else one by one."""
        try:
            ours = {is_ours(piece.source) for piece in pieces}
            if len(ours) == 1:
                instrument = as_instrument(self.instrument, pieces[0].source)
                recordings = [instrument.open(piece.source, self.key) for piece in pieces]
                for piece, recording in zip(pieces, recordings):
                    recording._rows = piece.rows
                scans = way_in(instrument, recordings, self.sigma, self.choice, self.batcher)
                return [_Loaded(p, instrument, r, s) for p, r, s in zip(pieces, recordings, scans)]
        except Exception as error:
            if len(pieces) == 1:
                return [_Failed(pieces[0].source, error)]
        return [loaded for piece in pieces for loaded in self._load([piece])]

    def _groups(
        self, loaded: Iterable[_Loaded | _Failed], bar: Bar
    ) -> Iterator[list[_Loaded] | _Failed]:
        """Those that can be solved as one batch. When enough are waiting, the oldest kind goes."""
        waiting: dict[Any, list[_Loaded]] = {}
        items = size = 0
        for one in loaded:
            if isinstance(one, _Failed):
                yield one
                continue
            bar.total += one.items - one.piece.items
            waiting.setdefault((type(one.instrument), kind_of(one.scan)), []).append(one)
            items, size = items + one.items, size + one.scan.y.nbytes
            while waiting and are_enough(items, size, self.batcher):
                group = waiting.pop(next(iter(waiting)))
                items -= sum(member.items for member in group)
                size -= sum(member.scan.y.nbytes for member in group)
                yield group
        yield from waiting.values()

    def _solve(self, group: list[_Loaded], bar: Bar) -> list[tuple[_Loaded, Result] | _Failed]:
        scans, alone = [loaded.scan for loaded in group], bar.total == 1
        try:
            solver = self.choice(group[0].instrument, scans[0].A, scans[0].domain)
            solved = (lambda count: None) if alone else bar.advance
            together = self.batcher.solve(solver, *merged(scans), self.progress and alone, solved)
            for piece, _, _, scan in group if self.previewed else ():
                row = piece.rows.start if piece.rows else 0
                self.guesses[piece.source][row] = first_guess(scan)
            results = parted(together, scans)
            return [(m, way_out(m.scan, m.recording, r)) for m, r in zip(group, results)]
        except Exception as error:
            if len(group) == 1:
                return [_Failed(group[0].piece.source, error)]
        return [outcome for member in group for outcome in self._solve([member], bar)]

    def _keep(self, outcomes: list[tuple[_Loaded, Result] | _Failed] | _Failed) -> None:
        for outcome in [outcomes] if isinstance(outcomes, _Failed) else outcomes:
            if isinstance(outcome, _Failed):
                self._fail(*outcome)
                continue
            (piece, _, recording, _), result = outcome
            for loss in recording.losses:
                self._fail(piece.source, ValueError(loss))
            self.headers[piece.source] = result.header
            notes = (*self.report.notes.get(piece.source, ()), *result.notes)
            self.report.notes[piece.source] = tuple(dict.fromkeys(notes))
            if piece.staged and recording.losses:
                piece.target.parent.mkdir(parents=True, exist_ok=True)
                piece.target.with_suffix(_LOSSY).touch()
            self._write(piece, functools.partial(save, tensor=result), not recording.losses)

    def _write(self, piece: Piece, write: Callable[[Path], None], sound: bool) -> bool:
        """Whether the result is kept. One that lost items is not done: a rerun reports it again."""
        source, target = piece.source, piece.target
        try:
            write(target)
        except (OSError, ValueError, ImportError) as error:
            spare, kept = target.with_name(f"{stem(target)}.npy"), ""
            if not (isinstance(error, OSError) or spare.exists()):  # the format is at fault
                with contextlib.suppress(OSError, ValueError):
                    write(spare)
                    kept = f"; the result is in {spare}"
            self._fail(source, ValueError(f"{error}{kept}"))
            return bool(kept)
        if not piece.staged:
            if sound and self._in_a_folder:
                self._ledger.close(source, target)
            self.report.written[source] = target
            self.announce(source, target)
        return True

    def _join(
        self, pieces: list[Piece], pairs: dict[Path, Path], folder: Path | None, resumed: bool
    ) -> None:
        staged: dict[Path, list[Path]] = {}
        for piece in (piece for piece in pieces if piece.staged):
            staged.setdefault(piece.source, []).append(piece.target)
        whole = {s: parts for s, parts in staged.items() if all(map(Path.exists, parts))}
        pictures = [p for s, parts in whole.items() if scale.is_needed(pairs[s]) for p in parts]
        sky = is_sky(self.instrument._header)
        self.peak = scale.settle(pictures, folder, resumed, always=sky) if pictures else 1.0
        for source, parts in whole.items():
            if self.peak != 1:
                note = f"picture divided by {self.peak:.6g}; other formats keep the values"
                self.report.notes[source] = (*self.report.notes.get(source, ()), note)
            header = self.header_of(source)
            target = pairs[source]
            joining = functools.partial(_joined, parts=parts, header=header, peak=self.peak)
            if self._write(Piece(source, target), joining, all(map(_is_sound, parts))):
                for stage in target.parent.glob(f".{glob.escape(target.name)}.*.parts"):
                    shutil.rmtree(stage)


def _is_sound(part: Path) -> bool:
    return part.exists() and not part.with_suffix(_LOSSY).exists()


def _joined(path: Path, parts: list[Path], header: Header | None, peak: float) -> None:
    stacks.join(path, parts, header, peak if scale.is_needed(path) else 1.0)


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
