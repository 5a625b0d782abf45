"""Nonlocal low rank at its defaults: Set11, RCoS's images, and colour photographs."""

import statistics
import timeit

import rcos
from common import Experiment
from torch import Tensor

import torchcs as cs


def psnr(solver: cs.Solver, A: cs.LinearOperator, x: Tensor, sigma: float = 0.0) -> float:
    y, _ = cs.simulate(A, x, sigma=sigma, seed=0)
    return float(cs.psnr(solver(y, A, sigma).clamp(0, 1), x, ndim=x.ndim))


def set11(run: Experiment) -> None:
    if run.quick or not run.has("set11"):
        return
    matrices = [cs.load(run.data / f"block/phi_0_{n}_1089.mat").float() for n in (25, 10)]
    rows = []
    for file in sorted((run.data / "set11").glob("*.tif")):
        x = cs.load(file)
        x = x if x.ndim == 2 else x[0]
        scores = [psnr(cs.RCoS(cs.LowRank()), cs.Block(x.shape, phi), x) for phi in matrices]
        rows.append([file.stem, *scores])
    rows.append(["mean", *map(statistics.mean, list(zip(*rows))[1:])])
    run.table("set11", ["PSNR", "25%", "10%"], rows)


def seven(run: Experiment) -> None:
    solvers, rows = {"RCoS": cs.RCoS(), "low rank": cs.RCoS(cs.LowRank())}, []
    images = [rcos.load(run, name) for name in list(rcos.IMAGES)[: run.pick(7, 1)]]
    for ratio in run.pick([0.2, 0.3], [0.3]):
        scores, seconds = ({name: [] for name in solvers} for _ in range(2))
        for x in images:
            for name, solver in solvers.items():
                A, start = cs.Scrambled(x.shape, ratio, seed=0), timeit.default_timer()
                scores[name].append(psnr(solver, A, x))
                seconds[name].append(timeit.default_timer() - start)
        slower = sum(seconds["low rank"]) / sum(seconds["RCoS"])
        rows.append([f"{ratio:.0%}", *map(statistics.mean, scores.values()), slower])
    run.table("seven", ["mean PSNR", *solvers, "time over RCoS's"], rows)


def colour(run: Experiment) -> None:
    names, side = run.pick((("astronaut", "coffee", "chelsea"), 256), (("astronaut",), 16))
    photographs = [cs.phantoms.photograph(name, side, colour=True) for name in names]
    shape, rows = (side, side), []
    operators = {
        "one `Scrambled` at 20%": cs.Scrambled(shape, 0.2, seed=0),
        "one mask of 30% of the pixels": cs.Inpainting(cs.masks.random(shape, 0.3, 0)),
        "a mask of 30% for each colour": cs.Inpainting(cs.masks.random((3, *shape), 0.3, 0)),
    }
    for label, A in list(operators.items())[: run.pick(3, 1)]:
        for sigma in run.pick([0.0, 0.02], [0.0]):
            solver = cs.RCoS(cs.LowRank())
            both = ([psnr(solver, B, x, sigma) for x in photographs] for B in (A, cs.Joint(A, 3)))
            rows.append([label, sigma, *map(statistics.mean, both)])
    run.table("colour", ["mean PSNR", "sigma", "apart", "`Joint`"], rows)


PARTS = {"set11": set11, "seven": seven, "colour": colour}

if __name__ == "__main__":
    Experiment("low_rank", __doc__, PARTS).run(PARTS)
