"""Programs whose results are recorded at a release. They use the released interface only."""

import csv
import shlex
from pathlib import Path
from typing import NamedTuple

import torch

import torchcs as cs
from torchcs.cli import main

HERE = Path(__file__).parent
SENSING = {
    "spread-spectrum": "--ratio 0.4 --seed 3",
    "scrambled": "--ratio 0.4",
    "hadamard": "",
    "gaussian": "--ratio 0.3",
    "matrix": "--matrix matrix.npy --by-columns",
    "block": "--matrix block.npy",
    "mri": "--coils 2 --lines 5",
    "cassi": "--step 2",
    "radon": "--angles 5 --circle",
    "blur": "--kernel kernel.npy",
    "inpainting": "--ratio 0.6",
}
SOLVERS = "sara basis-pursuit tv band-tv admm student gap normed-pursuit rcos".split()  # noqa: SIM905
SOLVERS += ["fista", "low-rank"]


def command(line):
    assert main(shlex.split(line)) == 0, line


def waves(*shape):
    """Irregular numbers that do not depend on a random generator."""
    return (torch.arange(torch.Size(shape).numel()).double() ** 1.5).sin().view(shape)


def simulated(kind):
    """What `--sensing` measures."""
    x = cs.phantoms.shepp_logan(16, torch.float64)
    cs.save("x.npy", torch.stack([x, x.T]))
    for name, shape in {"matrix": (20, 256), "block": (5, 16), "kernel": (3, 3)}.items():
        cs.save(f"{name}.npy", waves(*shape))
    command(f"simulate x.npy --sensing {kind} {SENSING[kind]} --isnr 30 -o y.tcs")
    return cs.load_measurements("y.tcs").y


def solved(name, measurements):
    """What `--solver` makes of a measurement file."""
    command(f"reconstruct '{measurements}' --solver {name} --max-iter 12 --tol 0 -o x.npy")
    return cs.load("x.npy")


def logged():
    """The names that a training logs, and the files that it leaves."""
    options = "--trainer.max_steps 2 --trainer.log_every_n_steps 1 --data.epoch 8"
    command(f"train --config '{HERE / 'checkpoint-1.yaml'}' -o run {options} --data.batch_size 16")
    with open("run/logs/version_0/metrics.csv") as log:
        names = next(csv.reader(log))
    return {*names, *(path.as_posix() for path in Path("run").rglob("*") if path.is_file())}


class State(NamedTuple):
    x: torch.Tensor


class Witness(cs.Solver):
    """A user's solver, which keeps all that the manual says that a step is given."""

    def __init__(self):
        super().__init__(domain="nonnegative", max_iter=2, tol=0, settings={"size": 0.5})
        self.basis, self.seen = cs.Wavelet("haar"), {}

    def init(self, problem):
        return State(problem.start)

    def step(self, state, problem, stage):
        x = stage.size * stage.basis(state.x) - stage.index
        for name in "y sigma epsilon backprojection start scale gain measurements".split():  # noqa: SIM905
            self.seen[name] = getattr(problem, name)
        for name in ("forward", "gram", "residual", "constrain"):
            self.seen[name] = getattr(problem, name)(x)
        self.seen["adjoint"] = problem.adjoint(2 * problem.y)
        self.seen["per_item"] = problem.per_item("radius", torch.tensor(2.0))
        assert (problem.domain, problem.x0, problem.noiseless) == ("nonnegative", None, False)
        assert problem.batch == () and isinstance(problem.operator, cs.LinearOperator)
        return State(x)


def witnessed(measurements):
    y, A, sigma, _ = cs.load_measurements(measurements)
    solver = Witness()
    return {"result": solver(y, 3 * A, sigma), **solver.seen}


def output(network, measurements):
    """A network's image of a measurement file, through its own sensing if it learned one."""
    y, A, sigma, domain = cs.load_measurements(measurements)
    if hasattr(network, "sensing"):
        A = network.sensing(A.ishape)
        y = A(cs.phantoms.shepp_logan(16, torch.float64))
    own, network.domain = network.domain, network.domain or domain
    x = network(y, A, sigma if sigma else 0)
    network.domain = own
    return x
