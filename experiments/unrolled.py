"""Each method, trained by its config, beside what can be had without training.

It scores the runs that `torchcs train --config configs/NAME.yaml` leaves in runs/, on Set11.
"""

import copy
import functools
import math
import timeit
from collections.abc import Callable
from pathlib import Path

from common import Experiment
from networks import mean_psnr, test_images
from torch import Tensor

import torchcs as cs

CLASSICAL: dict[str, Callable[..., cs.Solver]] = {
    "sara": cs.SARA,
    "sara-16": cs.SARA,
    "admm": functools.partial(cs.ADMM, cs.Laplace(), cs.WaveletDictionary()),
    "gap": functools.partial(cs.GAP, soft=True),
    "normed-pursuit": functools.partial(cs.NormedPursuit, 800, basis=cs.Wavelet("db4", 3)),
    "rcos": cs.RCoS,
}


def trained(name: str) -> cs.Solver | None:
    path = Path("runs", name, "model.safetensors")
    if not path.exists():
        print(f"No {path}: run torchcs train --config configs/{name}.yaml first.")
    return cs.load_model(path) if path.exists() else None


def spread_spectrum(x: Tensor) -> cs.LinearOperator:
    return cs.SpreadSpectrum(x.shape, 0.2, seed=0)


def tiles(images: list[Tensor]) -> list[Tensor]:
    """Each image's central 64 x 64 pixels."""
    return [x[(len(x) - 64) // 2 :, (len(x) - 64) // 2 :][:64, :64] for x in images]


def tuned(network: cs.Solver, side: int) -> cs.Solver:
    """The same steps untrained, with each setting moved for as long as bundled photographs gain."""
    solver = copy.deepcopy(network)
    for parameter in solver.parameters():
        parameter.zero_()  # each is a change from the classical solver
    images = [cs.phantoms.photograph(name, side) for name in cs.phantoms.PHOTOGRAPHS[:3]]
    best = mean_psnr(solver, images, spread_spectrum, 40)
    for log_gain in solver.learned.log_gain.values():
        for change in (math.log(2), -math.log(2), math.log(1.25), -math.log(1.25)):
            while True:
                log_gain += change
                if not (score := mean_psnr(solver, images, spread_spectrum, 40)) > best + 0.01:
                    break
                best = score
            log_gain -= change
    return solver


def as_long(network: cs.Solver, x: Tensor) -> cs.Solver:
    """Classical SARA, cut where it has taken the network's time."""
    y, sigma = cs.simulate(A := spread_spectrum(x), x, isnr=40, seed=0)
    theirs, forty = (
        min(timeit.repeat(functools.partial(solver, y, A, sigma), number=1, repeat=3))
        for solver in (network, cs.SARA(domain="real", max_iter=40, tol=0))
    )
    return cs.SARA(domain="real", max_iter=max(round(40 * theirs / forty), 1))


def methods(run: Experiment) -> None:
    whole, rows = [x for x in test_images(run) if len(x) <= 256], []
    for name, make in CLASSICAL.items():
        if (network := trained(name)) is None:
            continue
        images = tiles(whole) if name == "normed-pursuit" else whole
        converged, steps = make(domain="real"), []
        solvers = network, tuned(network, min(len(images[0]), 128)), as_long(network, images[0])
        scores = [mean_psnr(s, images, spread_spectrum, 40) for s in solvers]
        counting = functools.partial(converged, callback=lambda step, _, s=steps: s.append(step))
        final = mean_psnr(counting, images, spread_spectrum, 40)
        rows.append([name, network.depth, *scores, final, round(len(steps) / len(images))])
    header = ["config", "steps", "trained", "tuned", "SARA in that time", "converged", "its steps"]
    run.table("methods", header, rows)


def mask(run: Experiment) -> None:
    if (network := trained("mask")) is None:
        return
    images, ratio = tiles(test_images(run)), network.sensing.ratio
    masks = {"learned": network.sensing().mask}
    for power, half in ((3, False), (3, True), (6, True)):
        masks[f"variable density, power {power}{', half plane' * half}"] = (
            cs.masks.variable_density((64, 64), ratio, 0, power=power, half_plane=half)
        )
    rows = [
        [
            name,
            *(
                mean_psnr(s, images, lambda x, m=m: cs.Fourier(m), 40)
                for s in (network, cs.SARA(domain="real"))
            ),
        ]
        for name, m in masks.items()
    ]
    run.table("mask", ["mask", "its network", "classical SARA"], rows)
    run.pictures("mask", masks)


PARTS = {"methods": methods, "mask": mask}

if __name__ == "__main__":
    Experiment("unrolled", __doc__, PARTS).run(PARTS)
