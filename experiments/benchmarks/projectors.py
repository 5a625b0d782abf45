"""The projector and a slice of the tooth, beside ASTRA's CPU code and scikit-image."""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sinograms
import torch
from common import Experiment
from scipy import ndimage
from skimage import transform
from timing import race
from torch import Tensor

import torchcs as cs


def _astra(side: int, detectors: int, degrees: Tensor, kind: str) -> Any:
    import astra

    rays = astra.create_proj_geom("parallel", 1.0, detectors, degrees.deg2rad().numpy())
    return astra.OpTomo(astra.create_projector(kind, rays, astra.create_vol_geom(side, side)))


def projector(run: Experiment) -> None:
    """Each is compared with the exact line integrals of a smooth blob, in its own coordinates."""
    side, degrees = run.pick(256, 32), torch.arange(90) * 2.0
    A, width = cs.Radon((side, side), degrees, circle=True), side / 12

    def error(project: Callable[[Any], Any], middle: float) -> str:
        place = np.arange(side) - middle
        blob = np.exp(-(place[:, None] ** 2 + place**2) / (2 * width**2)).astype("f4")
        blob[np.hypot(*np.meshgrid(place, place)) > side / 2 - 1] = 0
        exact = (2 * np.pi) ** 0.5 * width * np.exp(-(place[:, None] ** 2) / (2 * width**2))
        found = np.asarray(project(blob))
        return f"error {np.linalg.norm(found - exact) / np.linalg.norm(found):.0e}"

    theta, W = degrees.numpy(), _astra(side, side, degrees, "linear")
    x = cs.phantoms.shepp_logan(side)
    errors = {
        "torchcs": error(lambda v: A(torch.from_numpy(v)), side // 2),
        "ASTRA": error(lambda v: W.FP(v).T, (side - 1) / 2),
        "scikit-image": error(lambda v: transform.radon(v, theta), side // 2),
    }
    sides = {
        "torchcs": lambda: A.H(A(x)),
        "ASTRA": lambda: W.BP(W.FP(x.numpy())),
        "scikit-image": lambda: transform.iradon(
            transform.radon(x.numpy(), theta), theta, filter_name=None
        ),
    }
    race(run, "projector", sides, errors.get)


def tooth(run: Experiment) -> None:
    """Each peer runs to within 0.1 dB of its best score, and torchcs to the best of those."""
    if run.quick or not run.has("tomography/tooth.h5"):
        return
    (y, A), side = sinograms.views(run.data, 0), sinograms.SIDE
    degrees, score = (
        sinograms.frames(run.data)[0][::8],
        functools.partial(sinograms.held_out_score, run.data),
    )

    def centred(middle: float) -> np.ndarray:
        """Neither takes an axis of rotation, so they get `side` detectors around it."""
        return ndimage.shift(y.numpy(), (middle - sinograms.CENTER, 0), order=3)[:side]

    def sirt(steps: int) -> Tensor:
        W = _astra(side, side, degrees, "linear")
        x = W.reconstruct("SIRT", centred((side - 1) / 2).T.copy(), steps, {"MinConstraint": 0})
        return torch.from_numpy(ndimage.shift(x, 0.5, order=3))  # its axis is between pixels

    def sweeps() -> Iterator[Tensor]:
        x, views = None, centred(side // 2).astype(float)
        while True:
            x = transform.iradon_sart(
                views, degrees.double().numpy(), x, clip=(0, 1), relaxation=0.5
            )
            yield torch.from_numpy(x).float()

    def sart(steps: int) -> Tensor:
        return next(x for count, x in enumerate(sweeps(), 1) if count == steps)

    def soonest(method: Callable[[int], Tensor], steps: tuple[int, ...]) -> tuple[int, float]:
        scores = {count: score(method(count)) for count in steps}
        return next((n, s) for n, s in scores.items() if s > max(scores.values()) - 0.1)

    found = {
        "ASTRA's SIRT": (sirt, *soonest(sirt, (25, 50, 100, 200, 400, 800))),
        "scikit-image's SART": (sart, *soonest(sart, (2, 4, 8, 16, 32))),
    }
    scanner = cs.instruments.Tomography(degrees, center=sinograms.CENTER)

    def ours(steps: int) -> Tensor:
        solver = scanner.solver(A)
        solver.max_iter = steps
        return cs.reconstruct(y, scanner, solver).x

    goal = max(reached for _, _, reached in found.values())
    steps = next(n for n in range(5, 500, 5) if score(ours(n)) >= goal)
    found = {"torchcs": (ours, steps, score(ours(steps))), **found}
    sides: dict[str, Callable[[], Tensor]] = {}
    notes = {
        "torchcs, whole": f"defaults, from the counts; {score(sinograms.ours(run.data)):.2f} dB"
    }
    for name, (method, steps, reached) in found.items():
        sides[name] = functools.partial(method, steps)
        notes[name] = f"{steps} steps to {reached:.2f} dB"
    sides["torchcs, whole"] = functools.partial(sinograms.ours, run.data)
    race(run, "tooth", sides, notes.get)


PARTS = {"projector": projector, "tooth": tooth}
