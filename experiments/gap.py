"""Nam et al. (2013): the phase diagrams of Figures 6 and 7, and the phantom of Figures 8 and 9."""

import torch
from common import Experiment
from matplotlib.figure import Figure
from torch import Tensor

import torchcs as cs


def recovered(x: Tensor, truth: Tensor) -> Tensor:
    return (x - truth).norm(dim=-1) < 1e-6 * truth.norm(dim=-1)


def success_rates(frame: Tensor, m: int, dimensions: list[int], trials: int, signs: bool) -> Tensor:
    """For GAP and analysis l1 at each subspace dimension: one batch, a matrix for each trial."""
    analysis, d = cs.Matrix(frame), frame.shape[1]
    x = torch.stack(
        [
            cs.cosparsity.random_cosparse(analysis, d - k, batch=[trials], seed=1000 * m + k)
            for k in dimensions
        ]
    )
    if signs:
        x = analysis.H(analysis(x).sign() * ~cs.cosparsity.cosupport(x, analysis, 1e-9))
    A = cs.Matrix(
        torch.randn(trials, m, d, dtype=torch.float64, generator=torch.Generator().manual_seed(m))
    )
    y = A(x)
    greedy = cs.GAP(analysis, factor=0.8)(y, A)
    # As in the paper, the l1 result is debiased on its own cosupport.
    relaxed = cs.BasisPursuit(analysis, tol=1e-6, max_iter=1500)(y, A)
    size = analysis(relaxed).abs()
    zeros = size <= size.kthvalue(min(d - m // 2, d - 1), keepdim=True).values.clamp(
        max=1e-4 * size.amax(-1, True)
    )
    zeros |= size <= size.kthvalue(d - m + 1, keepdim=True).values
    close = (relaxed - x).norm(dim=-1) < 1e-2 * x.norm(dim=-1)
    debiased = cs.cosparsity.debias(y, A, analysis, zeros)
    return torch.stack([recovered(greedy, x), close & recovered(debiased, x)]).double().mean(-1)


def phase_diagrams(run: Experiment) -> None:
    d, cells = run.pick((200, 8), (24, 2))
    grid = [(i + 0.5) / cells for i in range(cells)]
    cases = {
        "p = d": (1.0, False),
        "p = 1.2 d": (1.2, False),
        "p = 2 d": (2.0, False),
        "p = d, signs": (1.0, True),
    }
    figure, rows = Figure((10, 5.2), layout="constrained"), []
    for axes, (name, (redundancy, signs)) in zip(figure.subplots(2, 4).T, cases.items()):
        frame = cs.cosparsity.random_tight_frame(round(redundancy * d), d, seed=0)
        counts = [round(delta * d) for delta in grid]
        columns = [
            success_rates(frame, m, [max(round(rho * m), 1) for rho in grid], run.trials, signs)
            for m in counts
        ]
        rates = torch.stack(columns, -1)
        rows.append([name, *(f"{float(rate.mean()):.1%}" for rate in rates)])
        for panel, rate, method in zip(axes, rates, ("GAP", "analysis l1")):
            panel.imshow(
                rate.numpy(), origin="lower", extent=(0, 1, 0, 1), cmap="gray", vmin=0, vmax=1
            )
            panel.set(title=f"{method}, {name}", xlabel="m / d", ylabel="(d - l) / m")
    cs.plot.save(run.output / "figures-6-7.png", figure)
    run.table("figures-6-7", ["share of the diagram recovered", "GAP", "analysis l1"], rows)


def figure_8(run: Experiment) -> None:
    rows = []
    hard, soft = [(256, 12, 0.6), (512, 14, 0.6)], [(256, 10, 0.6), (256, 9, 0.8), (256, 8, 0.9)]
    for n, lines, factor in run.pick(hard + soft, [(32, 12, 0.6)]):
        x, mask = (
            cs.phantoms.shepp_logan(n, torch.float64),
            cs.masks.radial((n, n), lines, symmetric=False),
        )
        A, solver = (
            cs.Fourier(mask),
            cs.GAP(factor=factor, soft=(n, lines, factor) in soft, domain="real"),
        )
        result = solver.solve(A(x), A)
        error = f"{float((result.x - x).norm() / x.norm()):.0e}"
        rows.append(
            [
                f"soft, factor {factor}" if solver.soft else "GAP",
                n,
                lines,
                A.measurements,
                int(result.iterations),
                error,
            ]
        )
        if len(rows) == 1:
            edges, removed = (solver.analysis(x) != 0).any(0), ~result.cosupport[:, :-1, :-1].all(0)
            run.pictures(
                "figure-8",
                {
                    "recovered": result.x,
                    "mask": mask,
                    "true differences": edges,
                    "rows that GAP removed": removed,
                },
            )
    run.table("figure-8", ["form", "side", "lines", "samples", "steps", "relative error"], rows)


def figure_9(run: Experiment) -> None:
    n, counts = run.pick((256, [8, 10, 12, 14, 16, 18, 22]), (32, [8, 12]))
    x = cs.phantoms.shepp_logan(n, torch.float64)
    haar = cs.Wavelet("haar", n.bit_length() - 1)
    solvers = {
        "GAP": cs.GAP(domain="real", max_iter=250),
        "GAP, soft": cs.GAP(soft=True, domain="real", max_iter=150),
        "TV": cs.BasisPursuit(cs.Gradient(), isotropic=True, domain="real", tol=1e-5, max_iter=600),
        "AIHT, Haar": cs.IHT(int((haar(x).abs() > 1e-9).sum()), haar, domain="real", max_iter=60),
        "back-projection": lambda y, A: A.H(y).real,
    }
    for name, symmetric in (("half-integer", False), ("symmetric", True)):
        A = cs.Fourier(
            torch.stack([cs.masks.radial((n, n), lines, symmetric=symmetric) for lines in counts])
        )
        curves = {
            method: cs.snr(solver(A(x), A), x).clamp(max=120).tolist()
            for method, solver in solvers.items()
        }
        run.curves(f"figure-9-{name}", counts, curves, ("lines", "SNR in dB, up to 120"))


PARTS = {"phase": phase_diagrams, "8": figure_8, "9": figure_9}

if __name__ == "__main__":
    Experiment("gap", __doc__, PARTS, trials=4).run(PARTS)
