"""What a GPU would be asked to do, counted on the test suite's pretend device."""

import collections
import functools
from collections.abc import Callable
from typing import Any

import torch
from commands import brain_slices
from common import Experiment
from scaling import SOLVERS, problem_of

import torchcs as cs
from tests import accelerator
from torchcs import agreement


def counted(call: Callable[[], Any]) -> tuple[Any, collections.Counter[str]]:
    with accelerator.meter() as counts:
        return call(), counts


def difference(found: torch.Tensor, expected: torch.Tensor) -> str:
    return f"{float((found.cpu() - expected).norm() / expected.norm()):.0e}"


def steps(run: Experiment) -> None:
    """Ten steps, so that what a solver does at every tenth is counted in."""
    device, side, rows = accelerator.device(), run.pick(256, 16), []
    (y, A, sigma), stretch = problem_of(side, device), run.pick(10, 1)
    for name, make in SOLVERS.items():
        marks: list[collections.Counter[str]] = []
        solver = make(A, domain="real", max_iter=stretch + 1, tol=1e-12).to(device)
        with accelerator.meter() as counts:
            solver(y, A, sigma, callback=lambda *_, m=marks: m.append(counts.copy()))
        added, taken = marks[-1] - marks[0], max(len(marks) - 1, 1)
        moved = round(added["bytes"] / (4 * side**2) / taken)
        rows.append([name, round(added["launches"] / taken), moved, added["waits"] / taken])
    run.table("steps", ["in one step", "launches", "images moved", "waits"], rows)


def slices(run: Experiment) -> None:
    (y, _), rows = brain_slices(run), []
    for count in run.pick((2, 16), (2,)):
        solve = functools.partial(cs.reconstruct, y[:count], cs.instruments.MRI(coil_axis=1), None)
        found, counts = counted(functools.partial(solve, accelerator.device()))
        rows.append(
            [count, counts["launches"], counts["waits"], difference(found.x, solve("cpu").x)]
        )
    run.table("slices", ["slices", "launches", "waits", "difference from the CPU"], rows)


def instruments(run: Experiment) -> None:
    """The cases of `torchcs check`, each with no `sigma` given."""
    rows = []
    for name, make in list(agreement.cases(run.pick(64, 24), 4).items())[run.pick(0, 7) :][
        : run.pick(None, 1)
    ]:
        case = make()
        y, sigma = cs.simulate(case.A, case.x, isnr=35, seed=0)
        solve = functools.partial(cs.reconstruct, y, case.instrument or case.A, case.solver)
        given = {"sigma": None if case.instrument else sigma}
        found, counts = counted(functools.partial(solve, accelerator.device(), **given))
        cells = counts["launches"], counts["waits"], difference(found.x, solve("cpu", **given).x)
        rows.append([name, int(found.iterations.max()), *cells])
    run.table("instruments", ["", "steps", "launches", "waits", "difference from the CPU"], rows)


PARTS = {"steps": steps, "slices": slices, "instruments": instruments}
