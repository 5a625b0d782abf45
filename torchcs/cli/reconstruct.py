"""Reconstruct measurement files, or an instrument's raw arrays.

examples:
  torchcs reconstruct photo.tcs -o photo.png --reference original.png --preview compare.png
  torchcs reconstruct kspace.cfl --sensing mri -o image.npy
  torchcs reconstruct radial.mat --key data --coil-axis -1 --sensing mri \\
      --trajectory radial.mat:k --shape 256 256 -o image.png
  torchcs reconstruct snapshot.mat --sensing cassi --mask mask.mat --step 2 -o cube.npy
  torchcs reconstruct y.csv --sensing matrix --matrix patterns.npy --shape 64 64 -o image.png
  torchcs reconstruct scans/ --model fourier -o images/ --format png
  torchrun --nproc-per-node 4 -m torchcs reconstruct scans/ -o images/

Run again, a folder or a large stack goes on where it stopped.
"""

import sys
from pathlib import Path
from typing import Any

from ..batches import previews
from ..batches.files import Run
from ..batches.plan import names_a_file, pair_up, scans_in, stem
from ..batches.scoring import formatted, read_back, scores, side_by_side
from ..engine.batching import Batcher
from ..instruments.reconstruction import as_instrument
from ..io.arrays import files_in
from ..io.measurements import is_ours
from ..io.recording import Recording, split_key
from . import sensing, solvers
from .messages import as_flags, say
from .options import Parser, add_peak_option


def _parser() -> Parser:
    parser = Parser("reconstruct", __doc__, config=True)
    parser.add_argument("inputs", type=str, nargs="+", help="files, or folders of them")
    parser.add_argument(
        "-o", "--output", type=str, required=True, help="a folder, or a file for one input"
    )
    parser.add_argument(
        "--format", type=str, default="npy", help="of the files in an output folder"
    )
    parser.add_argument(
        "--sigma",
        type=float | str | None,
        help="the noise level or auto; by default the file's, else auto",
    )
    parser.add_argument(
        "--reference", type=str | None, help="the true image, or a folder of them, for scores"
    )
    parser.add_argument(
        "--preview",
        type=str | None,
        help="a picture of the first guess, the result and its error; a folder for several inputs",
    )
    parser.add_argument("--plot", type=str | None, help="another name for --preview")
    parser.add_argument(
        "--batch-size",
        type=int | None,
        help="the most images to solve at once; by default as many as fit",
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="redo the results that a folder holds"
    )
    add_peak_option(parser)
    parser.add_argument("--key", type=str | None, help="which array, in files that hold several")
    sensing.add_options(parser, for_data=True)
    solvers.add_options(parser)
    return parser


def _references(name: str | None, sources: list[Path]) -> dict[Path, tuple[Path, str | None]]:
    if name is None:
        return {}
    path, key = split_key(name)
    if not path.exists():
        raise FileNotFoundError(f"{path}: no such file")
    by_stem = {stem(file): file for file in files_in(path)} if path.is_dir() else {}
    if len(sources) == 1:  # a folder without its name is one cube
        return {sources[0]: (by_stem.get(stem(sources[0]), path), key)}
    missing = [source.name for source in sources if stem(source) not in by_stem]
    if missing:
        raise ValueError(
            f"{path}: needs a reference named like each input, and has none for {missing[0]}"
        )
    return {source: (by_stem[stem(source)], key) for source in sources}


def run(arguments: list[str]) -> int:
    options: Any = _parser().parse_args(arguments)
    if isinstance(options.sigma, str) and options.sigma != "auto":
        raise ValueError(f"--sigma must be a number or auto, got {options.sigma!r}")
    instrument = sensing.instrument(options)
    suffix, protected = "." + options.format.lstrip("."), sensing.files_of(instrument)
    protected += [Path(options.model)] if options.model else []
    sources = scans_in(options.inputs, as_instrument(instrument))
    if options.sensing and all(map(is_ours, sources)):
        raise ValueError(f"--sensing has no effect, as {sources[0]} holds its own operator")
    references = _references(options.reference, sources)
    protected += [path for path, _ in references.values()]
    pairs = pair_up(sources, options.output, suffix, protected)
    taken = [*protected, *pairs.values()]
    preview = options.preview or options.plot
    pictures = pair_up(sources, preview, ".png", taken) if preview else {}
    choice = solvers.choice(options)
    problems: list[Path] = []

    def announce(source: Path, outcome: Path | str) -> None:
        if isinstance(outcome, str):
            say("error", outcome)
            return
        for note in work.report.notes.get(source, ()):
            print(f"{source}: note: {as_flags(note)}")
        line = f"{source} -> {outcome}"
        try:
            result, header, reference = Recording(outcome), work.header_of(source), None
            if references:
                truth = Recording(*references[source])
                x, reference = side_by_side(result, work.peak, truth, header)
                line += ": " + formatted(scores(x, reference, truth, options.peak))
            if pictures:
                x = x if references else work.peak * read_back(result, header)
                guesses = [guess for _, guess in sorted(work.guesses.pop(source, {}).items())]
                previews.save(pictures[source], guesses, x, reference, header)
        except (ValueError, OSError) as error:
            problems.append(source)
            announce(source, f"{source}: {error}")
        print(line, flush=True)

    single = names_a_file(Path(options.output))
    batcher = Batcher(options.batch_size, options.device)
    progress = single and sys.stderr.isatty()
    work = Run(
        choice, as_instrument(instrument), options.key, options.sigma, batcher, announce, progress,
        previewed=bool(pictures),
    )  # fmt: skip
    report = work.all(pairs, Path(options.output), options.overwrite)
    if not single:
        written, skipped, failed = len(report.written), len(report.skipped), len(report.failed)
        print(f"{written} written, {skipped} already done, {failed} failed")
    return int(bool(report.failed or problems))
