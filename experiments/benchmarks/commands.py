"""The default command from the start of its process to its end: what a user waits for."""

import functools
import shutil
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import scans
import torch
from common import Experiment
from mri import available
from timing import interleaved, peak_memory_of, seconds
from torch import Tensor

import torchcs as cs

_ECALIB = {"BART": "", "BART-m1": "-m1"}  # by default it makes two sets of maps
RECONSTRUCT = [sys.executable, "-m", "torchcs", "reconstruct", "--overwrite"]


def quietly(*command: Any) -> None:
    subprocess.run(list(map(str, command)), check=True, capture_output=True)


def brain_slices(run: Experiment, count: int = 16) -> tuple[Tensor, Tensor]:
    """A scan under `count` draws of a third of its lines, `(count, coils, H, W)`; and its image."""
    full, _ = next(iter(available(run).values()))
    share, centre = run.pick((1 / 3, 24), (0.7, 16))
    lines = [cs.masks.cartesian(full.shape[:0:-1], share, i, center=centre).T for i in range(count)]
    return full * torch.stack(lines)[:, None], scans.combined(full)


def brain(run: Experiment) -> None:
    if shutil.which("bart") is None:
        print("No bart: skipping the comparison with it.")
        return
    (y, truth), rows = brain_slices(run), []
    for count in run.pick((1, 16), (1,)):
        with tempfile.TemporaryDirectory() as name:
            rows += _beside_bart(run, y[:count], truth, Path(name))
    run.table("brain", ["slices", "", "seconds", "over torchcs", "mean score in dB"], rows)


def _beside_bart(run: Experiment, y: Tensor, truth: Tensor, folder: Path) -> list[list[Any]]:
    """Both read a file a slice. BART gets the weight that scores best on the first."""
    for place, kspace in enumerate(y):
        cs.save(folder / f"in/{place}.cfl", kspace.movedim(0, -1)[None])

    def bart(side: str, weight: float, count: int = len(y)) -> None:
        (folder / side).mkdir(exist_ok=True)
        for place in range(count):
            scans.bart(f"ecalib {_ECALIB[side]} in/{place} maps", folder)
            scans.bart(f"pics -S -l1 -r{weight} in/{place} maps {side}/{place}", folder)

    def score(side: str, count: int = len(y)) -> float:
        images = (cs.load(folder / side / f"{place}.cfl") for place in range(count))
        sizes = (x.reshape(*truth.shape, -1).norm(dim=-1) for x in images)
        return statistics.mean(scans.score(x, truth) for x in sizes)

    weights = 0.002, 0.004, 0.008, 0.016
    weight = max(weights, key=lambda w: bart("BART", w, 1) or score("BART", 1))
    options = "--sensing", "mri", "--format", "cfl", "-o", folder / "torchcs"
    sides = {
        "torchcs": lambda: quietly(*RECONSTRUCT, folder / "in", *options),
        **{side: functools.partial(bart, side, weight) for side in _ECALIB},
    }
    bare = {"import torch": lambda: quietly(sys.executable, "-c", "import torch")}
    turns = interleaved(run, sides | bare if len(y) == 1 else sides, slow=60)
    times = {name: usual for name, (_, usual) in turns.items()}
    return [
        [len(y), side, t, t / times["torchcs"], score(side) if side in sides else ""]
        for side, t in times.items()
    ]


def _measured(file: Path, *options: Any) -> tuple[float, int]:
    """The command's seconds and its peak MiB."""
    command = [*RECONSTRUCT, file, "-o", file.with_name("out.npy"), *options]
    peak: list[float] = []
    return seconds(lambda: peak.append(peak_memory_of(command))), round(peak[0])


def stacks(run: Experiment) -> None:
    rows = []
    for count in run.pick((16, 160, 480), (2,)):
        with tempfile.TemporaryDirectory() as folder:
            cs.save(file := Path(folder, "y.npy"), brain_slices(run, count)[0])
            rows.append([count, *_measured(file, "--sensing", "mri")])
    run.table("stacks", ["slices in one file", "seconds", "peak MiB of the process"], rows)


def volume(run: Experiment) -> None:
    """A head that narrows along the readout, with a fifth of the two other axes sampled."""
    length, *plane = run.pick((256, 256, 128), (24, 32, 32))
    head = cs.phantoms.mri_slice()[:: 256 // plane[0], :: 256 // plane[1]]
    along = torch.linspace(-1.1, 1.1, length)[:, None, None]
    x = head * (1 - along.square()).clamp(min=0).sqrt()
    mask = cs.masks.variable_density(plane, run.pick(0.2, 0.7), seed=0).clone()
    mask[plane[0] // 2 - 12 : plane[0] // 2 + 12, plane[1] // 2 - 12 : plane[1] // 2 + 12] = True
    A, maps = cs.Fourier(mask.expand(x.shape), 3), cs.phantoms.coil_maps(plane, 8)
    with tempfile.TemporaryDirectory() as folder:
        coils = [A(x * coil) + 0.005 * mask * torch.randn_like(x + 0j) for coil in maps]
        np.save(file := Path(folder, "y.npy"), torch.stack(coils))
        del coils
        cells = _measured(file, "--sensing", "mri")
        score = scans.score(cs.load(file.with_name("out.npy")), x)
    header = ["8 coils", "seconds", "peak MiB of the process", "score in dB"]
    run.table("volume", header, [[" x ".join(map(str, x.shape)), *cells, score]])


PARTS = {"brain": brain, "stacks": stacks, "volume": volume}
