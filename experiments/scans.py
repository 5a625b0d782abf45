"""Fully sampled MRI scans, the masks that undersample them, their score, and BART beside us."""

import functools
import hashlib
import json
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import torch
from torch import Tensor

import torchcs as cs

FILES = {"brain": "brain_8coil.cfl", "heart": "heart_10coil.h5", "folded": "brain_alias_8ch.mat"}


def scan(data: Path, name: str) -> tuple[Tensor, Tensor]:
    """A public scan's k-space `(coils, H, W)`, and the mask that the manual's table gives it."""
    path = data / "mri" / FILES[name]
    if name == "brain":
        return cs.load(path)[0].movedim(-1, 0), cs.load(data / "masks/poisson8_230x180.npy")
    if name == "heart":
        return cs.load(path, "kspace"), cs.load(data / "masks/heart_lines_132.npy").expand(176, -1)
    return cs.load(path)[:, 44:212].movedim(-1, 0).cfloat(), regular((320, 168), 2, 24)


def simulated(side: int) -> tuple[Tensor, Tensor]:
    """The same for a bundled image under simulated coils."""
    x = cs.phantoms.mri_slice()[:: 256 // side, :: 256 // side]
    coils = cs.SENSE(torch.ones_like(x), cs.phantoms.coil_maps(x.shape, 4))
    return cs.simulate(coils, x, isnr=30, seed=0)[0], regular(x.shape, 2, side // 4 + 4)


def regular(shape: tuple[int, ...], fold: int, centre: int) -> Tensor:
    """Every `fold`th column, and the central ones."""
    place = torch.arange(shape[1]) - shape[1] // 2
    return ((place % fold == 0) | ((place + 0.5).abs() < centre / 2)).expand(shape)


def masks(shape: tuple[int, ...], fold: int) -> dict[str, Tensor]:
    """Regular lines with 24 more in the centre; random lines and a Poisson disc with theirs."""
    from sigpy.mri import poisson

    centre = min(24, round(0.6 * shape[1] / fold))
    disc = poisson(shape, fold, calib=(24, 24), seed=0, tol=0.05 * fold)
    return {
        "regular": regular(shape, fold, 24),
        "random": cs.masks.cartesian(shape[::-1], 1 / fold, 0, center=centre).T,
        "Poisson": torch.from_numpy(disc.real > 0),
    }


def sweep(full: Tensor, folds: tuple[int, ...] = (2, 4, 8)) -> Iterator[tuple[tuple, Tensor]]:
    """Undersampled copies, as they are and with noise 15 dB below the scan's own power."""
    random = torch.Generator().manual_seed(0)
    noise = torch.randn(full.shape, dtype=full.dtype, generator=random)
    noisy = full + noise * full.abs().square().mean().sqrt() * 10 ** (-15 / 20)
    for fold in folds:
        for kind, mask in masks(tuple(full.shape[1:]), fold).items():
            yield (fold, kind, "as it is"), full * mask
            yield (fold, kind, "noisy"), noisy * mask


def combined(kspace: Tensor) -> Tensor:
    """The root sum of squares of the coils' images."""
    return cs.Fourier(torch.ones(kspace.shape[-2:])).H(kspace).norm(dim=-3)


def score(image: Tensor, truth: Tensor) -> float:
    """The magnitude's SNR where the truth is above a tenth of its peak, after the best gain."""
    inside = truth > 0.1 * truth.max()
    a, b = image.abs()[inside].double(), truth[inside].double()
    return float(cs.snr(a * (a @ b) / (a @ a), b))


def bart(line: str, folder: Path | str) -> None:
    subprocess.run(["bart", *line.split()], check=True, capture_output=True, cwd=folder)


def tuned_bart(y: Tensor, truth: Tensor, cache: Path) -> float:
    """`ecalib` and `pics -l1`, at the weight and the sets of maps that the answer says are best."""
    known = json.loads(cache.read_text()) if cache.exists() else {}
    if (name := hashlib.sha256(y.contiguous().numpy()).hexdigest()) not in known:
        with tempfile.TemporaryDirectory() as folder:
            cs.save(f"{folder}/y.cfl", y.movedim(0, -1)[None])
            known[name] = max(_best_weight(sets, truth, folder) for sets in (1, 2))
        cache.write_text(json.dumps(known))
    return known[name]


def _best_weight(sets: int, truth: Tensor, folder: str) -> float:
    """The score at the top of a climb in steps of a factor 1.5."""

    @functools.cache
    def at(step: int) -> float:
        bart(f"pics -S -l1 -r{0.0045 * 1.5**step} y maps x", folder)
        return score(cs.load(f"{folder}/x.cfl").reshape(*truth.shape, sets).norm(dim=-1), truth)

    bart(f"ecalib -m{sets} y maps", folder)
    step, way = 0, 1 if at(1) > at(0) else -1
    while at(step + way) > at(step) + 0.002:
        step += way
    return at(step)
