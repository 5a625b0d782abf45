"""How time and memory grow with the image, the depth of a network and the size of a batch."""

import functools
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from common import Experiment
from timing import peak_memory, peak_memory_of
from torch import Tensor

import torchcs as cs

# Inner loops have a fixed length, so that a step is the same work at any size.
SOLVERS = {
    "SARA": lambda A, **o: cs.SARA(**o),
    "BasisPursuit, TV": lambda A, **o: cs.BasisPursuit(cs.Gradient(), True, **o),
    "ADMM, Laplace": lambda A, **o: cs.ADMM(**o),
    "ADMM, Student": lambda A, **o: cs.ADMM(cs.Student(), warmup=2, **o),
    "GAP": lambda A, **o: cs.GAP(cg_steps=2, **o),
    "NormedPursuit": lambda A, **o: cs.NormedPursuit(
        A.measurements // 4, basis=cs.Wavelet("db4"), inner=3, **o
    ),
    "Lasso": lambda A, **o: cs.Lasso(cs.L1Ball(A.measurements / 10), cs.Wavelet("db4"), **o),
    "IHT": lambda A, **o: cs.IHT(A.measurements // 4, cs.Wavelet("db4"), **o),
    "RCoS": lambda A, **o: cs.RCoS(warmup=2, **o),
}


def problem_of(side: int, device: Any) -> tuple[Tensor, cs.LinearOperator, Tensor]:
    x = cs.phantoms.photograph("camera", side).to(device)
    A = cs.Fourier(cs.masks.variable_density(x.shape, 0.2, seed=0)).to(device)
    y, sigma = cs.simulate(A, x, isnr=40, seed=0)
    return y, A, sigma


def step_time(solver: cs.Solver, *problem: Any) -> float:
    marks: list[float] = []

    def mark(step: int, x: Tensor) -> None:
        float(x.flatten()[0])  # waits for a GPU
        marks.append(time.perf_counter())

    solver(*problem, callback=mark)
    return (marks[-1] - marks[0]) / (len(marks) - 1)


def pixels(run: Experiment) -> None:
    sides, rows = run.pick((256, 1024, 2048), (16, 24, 32)), []
    problems = [problem_of(side, run.device) for side in sides]
    for name, make in SOLVERS.items():
        steps = run.pick(6 if name == "RCoS" else 11, 2)
        solvers = [(make(p[1], domain="real", max_iter=steps, tol=0), *p) for p in problems[:2]]
        peak_memory(functools.partial(*solvers[0]))  # compiles, and fills the caches
        memory = [max(peak_memory(functools.partial(*s)), 0.1) for s in solvers]
        turns = [[step_time(*s) for s in solvers] for _ in range(run.pick(2, 1))]
        small, large = np.min(turns, 0).tolist()
        rows.append([name, 1e3 * small, large / small, round(memory[1]), memory[1] / memory[0]])
    header = [f"{sides[0]} to {sides[1]}", "ms a step, small", "time ratio", "MiB, large"]
    run.table("pixels", [*header, "memory ratio"], rows)
    sara = cs.SARA(domain="real", max_iter=run.pick(21, 2), tol=0)
    peak = peak_memory(functools.partial(sara, *problems[2]))
    run.table("largest", ["", "MiB"], [[f"SARA at {sides[2]} x {sides[2]}", round(peak)]])


def depth(run: Experiment) -> None:
    y, A, sigma = problem_of(run.pick(256, 16), run.device)

    def memory(solver: cs.Solver, steps: int, gradient: str) -> int:
        net = solver.unroll(steps, gradient == "implicit", gradient).to(run.device)
        return round(peak_memory(lambda: net(y, A, sigma).square().mean().backward()))

    conv, tv = cs.ADMM(cs.ConvPrior(), domain="real"), cs.ADMM(domain="real", max_iter=100)
    cases = [("ConvPrior", conv, 50, mode) for mode in ("unrolled", "checkpoint")]
    cases += [("TV", tv, n, mode) for mode in ("unrolled", "implicit") for n in (50, 400)]
    for mode in ("checkpoint", "unrolled"):  # a first call loads modules and makes plans
        memory(conv, 1, mode)
    rows = [[name, n, mode, memory(s, run.pick(n, 2), mode)] for name, s, n, mode in cases]
    run.table("depth", ["ADMM's prior", "steps", "gradient", "peak MiB"], rows)


def batch(run: Experiment) -> None:
    rows, side = [], run.pick(128, 16)
    A = cs.Inpainting(cs.masks.random((side, side), 0.5, seed=0))
    for count in run.pick([100, 1000], [2]):
        with tempfile.TemporaryDirectory() as folder:
            for index in range(count):
                path = Path(folder, "in", f"{index}.tcs")
                cs.save_measurements(path, A(torch.rand(side, side)), A, sigma=0.01)
            options = f"--max-iter 3 --tol 0 --device {run.device}".split()
            command = ["reconstruct", Path(folder, "in"), "-o", Path(folder, "out"), *options]
            rows.append([count, round(peak_memory_of([sys.executable, "-m", "torchcs", *command]))])
    run.table("batch", [f"files of {side} x {side}", "peak MiB of the process"], rows)


PARTS = {"pixels": pixels, "depth": depth, "batch": batch}
