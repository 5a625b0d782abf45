"""The wavelet dictionary, parallel MRI, small sparse problems and training, beside other tools."""

import contextlib
import functools
import os
import shutil
import subprocess
import warnings
from typing import Any, NamedTuple

import numpy as np
import pywt
import scans
import torch
from common import Experiment
from mri import available
from timing import neighbour, ours, peak_memory, peak_memory_of, qualities, race, seconds
from torch import Tensor
from variational import NAMES, pylops_dictionary

import torchcs as cs


def pywavelets_round_trip(x: np.ndarray) -> Any:
    """The Db1 to Db8 dictionary, forward and adjoint: the unit that solves are measured in."""
    with warnings.catch_warnings(action="ignore"):  # of long filters on small images
        pyramids = [pywt.wavedec2(x, name, "periodization", 4) for name in NAMES]
    return sum(pywt.waverec2(c, name, "periodization") for c, name in zip(pyramids, NAMES))


def dictionary(run: Experiment) -> None:
    import ptwt

    Psi = cs.WaveletDictionary()
    for side in run.pick([256, 1024], [32]):
        x = torch.rand(side, side, device=run.device)
        array, stacked = x.cpu().numpy(), pylops_dictionary(x.shape)
        sides = {
            "torchcs": lambda x=x: Psi.H(Psi(x)),
            "PyWavelets": functools.partial(pywavelets_round_trip, array),
            "ptwt": lambda x=x: sum(
                ptwt.waverec2(ptwt.wavedec2(x, name, mode="zero", level=4), name) for name in NAMES
            ),
            "PyLops": lambda K=stacked, v=array: K.rmatvec(K.matvec(v.ravel())),
        }
        race(
            run,
            f"dictionary-{side}",
            sides,
            {"PyWavelets": "periodization", "ptwt": "zero mode"}.get,
        )


def single_calls(run: Experiment) -> None:
    """Each side finds the caches full of the other's data; then another process takes a core."""
    Psi, x, rows = cs.WaveletDictionary(), torch.rand(run.pick((256, 256), (32, 32))), []
    sides = (lambda: Psi.H(Psi(x))), functools.partial(pywavelets_round_trip, x.numpy())
    for name, setting in (("idle", contextlib.nullcontext), ("a busy neighbour", neighbour)):
        with setting():
            turns = [list(map(seconds, sides)) for _ in range(run.pick(201, 2))][1:]
        (ours, theirs), means = np.median(turns, 0), np.mean(turns, 0)
        rows.append([name, 1e3 * ours, 1e3 * theirs, theirs / ours, means[1] / means[0]])
    header = ["", "torchcs, ms", "PyWavelets, ms", "ratio", "ratio of the means"]
    run.table("single-calls", header, rows)


def parallel_mri(run: Experiment) -> None:
    if shutil.which("bart") is None:
        print("No bart: skipping the comparison with it.")
        return
    full, mask = next(iter(available(run).values()))
    y, truth = full * mask, scans.combined(full)
    maps, goal, files = cs.calibration.espirit(y), 25.1, run.output.resolve()
    for name, values in (("kspace", y), ("maps", maps)):
        cs.save(files / f"{name}.cfl", values.movedim(0, -1)[None])

    def command(weight: float, steps: int) -> list[str]:
        paths = [str(files / name) for name in ("kspace", "maps", "image")]
        return ["bart", "pics", "-d0", "-l1", f"-r{weight}", f"-i{steps}", *paths]

    def bart(weight: float, steps: int) -> None:
        threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        subprocess.run(command(weight, steps), check=True, env=os.environ | threads)

    def bart_score(weight: float, steps: int) -> float:
        bart(weight, steps)
        return scans.score(cs.load(files / "image.cfl")[0], truth)

    # Both sides get the weight, or the noise level, that reaches the goal soonest.
    for steps in run.pick(range(10, 61, 2), [2]):
        reached, weight = max((bart_score(w, steps), w) for w in (0.002, 0.004, 0.008))
        if reached >= goal:
            break
    y, A = y.to(run.device), cs.SENSE(mask, maps).to(run.device)
    noise = float(cs.calibration.estimate_noise(y, A))
    methods = {share: ours(cs.SARA, y, A, share * noise) for share in (0.5, 0.6, 0.7, 0.8)}
    curves = {
        share: qualities(method, lambda x: scans.score(x.cpu(), truth), goal, run.pick(40, 2), 1)
        for share, method in methods.items()
    }
    share = min(curves, key=lambda s: len(curves[s]))
    count, score = len(curves[share]), curves[share][-1]
    sides = {"torchcs": lambda: methods[share](count, None), "BART": lambda: bart(weight, steps)}
    notes = {
        "torchcs": f"SARA, {share} of the estimated sigma; {count} steps to {score:.2f} dB",
        "BART": f"pics -l1 -r{weight}; {steps} steps to {reached:.2f} dB",
    }
    race(run, "parallel-mri", sides, notes.get, {"BART": peak_memory_of(command(weight, steps))})


def small_problems(run: Experiment) -> None:
    from spgl1 import spg_bp

    count, n, m, k = run.pick(1000, 3), 200, 64, 12
    torch.manual_seed(0)
    places = torch.rand(count, n).argsort()[:, :k]
    x = torch.zeros(count, n).scatter(1, places, torch.randn(count, k))
    matrices = torch.randn(count, m, n) / m**0.5
    y, found = cs.Matrix(matrices)(x), {}

    def batched() -> None:
        A = cs.Matrix(matrices.to(run.device))  # a new one, so that it is factorised again
        found["torchcs"] = cs.BasisPursuit(cs.Identity(1), tol=1e-4)(y.to(run.device), A).cpu()

    def looped(first: int = count) -> None:
        pairs = zip(matrices[:first].double().numpy(), y[:first].double().numpy())
        found["SPGL1"] = torch.tensor(np.array([spg_bp(A, b)[0] for A, b in pairs]))

    def note(name: str) -> str:
        solved = (found[name] - x).norm(dim=1) < 1e-3 * x.norm(dim=1)
        return f"{int(solved.sum())} of {count} recovered to 0.1%"

    memory = {"SPGL1": max(peak_memory(lambda: looped(3)), 0.1)}  # it holds one problem at a time
    race(run, "small-problems", {"torchcs": batched, "SPGL1": looped}, note, memory)


class State(NamedTuple):
    x: Tensor


class ISTA(cs.Solver):
    """The network that DeepInverse's `PGD` with a `WaveletPrior` unrolls to."""

    def __init__(self) -> None:
        super().__init__(settings={"step_size": 1.0, "threshold": 0.05})
        self.basis = cs.Wavelet("db8", 3)

    def init(self, problem: Any) -> State:
        return State(problem.start)

    def step(self, state: State, problem: Any, stage: Any) -> State:
        x = state.x + stage.step_size * (problem.backprojection - problem.gram(state.x))
        return State(self.basis.H(cs.Laplace().prox(self.basis(x), stage.threshold)))


def training_step(run: Experiment) -> None:
    import deepinv

    side, steps = run.pick((128, 10), (32, 2))
    x = torch.rand(8, 1, side, side, device=run.device)
    mask = cs.masks.random((side, side), 0.5, seed=0).to(run.device)
    theirs = deepinv.optim.PGD(
        deepinv.optim.L2(), deepinv.optim.WaveletPrior(3, "db8", device=run.device),
        lambda_reg=[0.5] * steps, stepsize=[1.0] * steps, max_iter=steps, unfold=True,
        trainable_params=["lambda", "stepsize"],
    )  # fmt: skip
    physics = deepinv.physics.Inpainting((1, side, side), mask[None].float(), device=run.device)

    def trainer(network: Any, A: Any) -> Any:
        optimizer = torch.optim.Adam(network.to(run.device).parameters())

        def step() -> None:
            optimizer.zero_grad()
            (network(x * mask, A) - x).square().mean().backward()
            optimizer.step()

        return step

    sides = {
        "torchcs": trainer(ISTA().unroll(steps), cs.Inpainting(mask)),
        "DeepInverse": trainer(theirs, physics),
    }
    race(
        run,
        "training-step",
        sides,
        {"torchcs": f"{steps} ISTA steps, Db8, 8 x {side} x {side}"}.get,
    )


PARTS = {
    "dictionary": dictionary,
    "single-calls": single_calls,
    "mri": parallel_mri,
    "small": small_problems,
    "training": training_step,
}
