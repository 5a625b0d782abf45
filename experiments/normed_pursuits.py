"""Kyrillidis, Puy and Cevher (2012): the four panels of Figure 4, TV pursuit on images, and CASSI.

As in the paper, radii are multiples of the true norm, and on images each method gets its best one.
"""

from itertools import product

import torch
from common import Experiment, in_colour, shrunk, spectral_cube
from torch import Tensor

import torchcs as cs
from torchcs.instruments.solvers import named


class Draws:
    """A batch of unit-norm (or +-1) sparse signals, each with its own Gaussian matrix."""

    def __init__(
        self,
        run: Experiment,
        n: int,
        m: int,
        k: int,
        noise: float = 0,
        values: str = "normal",
        clusters: int = 0,
    ) -> None:
        torch.manual_seed(0)
        if clusters:  # one run in each of `clusters` equal stretches
            stretch, length = n // clusters, k // clusters
            starts = torch.arange(clusters) * stretch + torch.randint(
                stretch - length, (run.trials, clusters)
            )
            places = (starts[..., None] + torch.arange(length)).flatten(1)
        else:
            places = torch.rand(run.trials, n).argsort()[:, :k]
        entries = torch.randn(run.trials, k)
        if values == "flat":
            entries = (
                torch.randn(run.trials, clusters).repeat_interleave(k // clusters, 1)
                + 0.01 * entries
            )
        entries = (
            entries.sign() if values == "signs" else entries / entries.norm(dim=1, keepdim=True)
        )
        self.x = torch.zeros(run.trials, n).scatter(1, places, entries)
        self.A = cs.Matrix(torch.randn(run.trials, m, n) / m**0.5)
        self.y = self.A(self.x) + noise * torch.nn.functional.normalize(torch.randn(run.trials, m))
        self.k, self.sigma = k, noise / m**0.5

    def ball(self, kind: type, factor: float) -> cs.L1Ball:
        return kind(factor * kind(1.0).measure(self.x))

    def errors(self, solver: cs.Solver) -> Tensor:
        return (solver(self.y, self.A, self.sigma) - self.x).norm(dim=1)

    def panel(
        self, run: Experiment, name: str, factors: list[float], swept: dict, fixed: dict
    ) -> None:
        factors = run.pick(factors, [1.0])
        curves = {
            label: [float(self.errors(make(f)).median()) for f in factors]
            for label, make in swept.items()
        }
        curves |= {
            label: [float(self.errors(solver).median())] * len(factors)
            for label, solver in fixed.items()
        }
        run.curves(name, factors, curves, ("radius over the true norm", "median error"), log=True)


def basis_pursuit() -> cs.Solver:
    return cs.BasisPursuit(cs.Identity(1), tol=1e-5, max_iter=1000)


def lasso(*balls: cs.L1Ball) -> cs.Solver:
    return cs.Lasso(balls, tol=1e-5, max_iter=1000)


def figure_4a(run: Experiment) -> None:
    d = Draws(run, 200, 64, 23)
    swept = {
        "CLASH": lambda f: cs.NormedPursuit(d.k, d.ball(cs.L1Ball, f)),
        "l2 pursuit": lambda f: cs.NormedPursuit(d.k, d.ball(cs.L2Ball, f)),
        "Lasso": lambda f: lasso(d.ball(cs.L1Ball, f)),
    }
    fixed = {"Subspace Pursuit": cs.NormedPursuit(d.k), "basis pursuit": basis_pursuit()}
    d.panel(run, "figure-4a", [0.8, 1.0, 1.1, 1.2, 2.0, 100.0], swept, fixed)

    sparsities = run.pick([17, 23, 29], [17])
    curves: dict[str, list[float]] = {}
    for d in (Draws(run, 200, 64, k) for k in sparsities):
        solvers = {
            "CLASH": cs.NormedPursuit(d.k, d.ball(cs.L1Ball, 1)),
            "Subspace Pursuit": cs.NormedPursuit(d.k),
            "basis pursuit": basis_pursuit(),
        }
        for label, solver in solvers.items():
            curves.setdefault(label, []).append(float((d.errors(solver) < 1e-3).float().mean()))
    run.curves("success", sparsities, curves, ("k", "share recovered"))


def figure_4b(run: Experiment) -> None:
    d = Draws(run, 125, 65, 25, noise=0.1, values="signs")
    kinds = {"l1": cs.L1Ball, "l2": cs.L2Ball, "l-infinity": cs.LinfBall}
    swept = {
        label: lambda f, kind=kind: cs.NormedPursuit(d.k, d.ball(kind, f))
        for label, kind in kinds.items()
    }
    d.panel(run, "figure-4b", [0.8, 1.0, 1.2, 1.5], swept, {})


def figure_4c(run: Experiment) -> None:
    d = Draws(run, 500, 125, 50, noise=0.05, clusters=5)
    swept = {
        "CLASH, clustered": lambda f: cs.NormedPursuit(
            d.k, d.ball(cs.L1Ball, f), cs.Clustered(5), inner=30
        ),
        "CLASH": lambda f: cs.NormedPursuit(d.k, d.ball(cs.L1Ball, f), inner=30),
        "Lasso": lambda f: lasso(d.ball(cs.L1Ball, f)),
    }
    d.panel(run, "figure-4c", [0.8, 1.0, 1.5], swept, {})


def figure_4d(run: Experiment) -> None:
    d = Draws(run, 500, 100, 50, values="flat", clusters=5)
    swept = {
        "TV pursuit": lambda f: cs.NormedPursuit(
            d.k, d.ball(cs.TVBall, f), cs.Clustered(5), inner=50, max_iter=10
        ),
        "TV Lasso": lambda f: lasso(d.ball(cs.TVBall, f)),
        "Lasso": lambda f: lasso(d.ball(cs.L1Ball, f)),
    }
    fixed = {
        "fused Lasso": lasso(d.ball(cs.L1Ball, 1), d.ball(cs.TVBall, 1)),
        "basis pursuit": basis_pursuit(),
    }
    d.panel(run, "figure-4d", [0.9, 1.0, 1.2], swept, fixed)


def tv_basis_pursuit(steps: int, cube: bool, domain: str = "real") -> cs.Solver:
    """On a cube, what `--solver band-tv` does."""
    if not cube:
        solver = cs.BasisPursuit(cs.Gradient(periodic=False), True, domain=domain)
        solver.settings["step_size"] = 1.0
    else:
        solver = named("band-tv", cs.Identity())
    solver.max_iter, solver.tol = steps, 2e-4
    return solver


def tv_methods(
    x: Tensor, A: cs.LinearOperator, k: int, factors: list[float], rounds: int, inner: int,
    domain: str = "real", wavelet: str = "db4",
) -> dict[str, Tensor]:  # fmt: skip
    y, ndim, baseline = A(x), x.ndim, tv_basis_pursuit(2 * rounds * inner, x.ndim == 3, domain)
    start, domain = baseline(y, A), baseline.domain
    balls = [cs.TVBall(f * cs.TVBall(1.0, 2).measure(x[None])[0], 2) for f in factors]
    candidates = {
        "TV Lasso": [cs.Lasso(ball, domain=domain, max_iter=2 * rounds * inner) for ball in balls],
        "TV pursuit": [
            cs.NormedPursuit(
                k,
                ball,
                basis=cs.Wavelet(wavelet, ndim=ndim),
                inner=inner,
                domain=domain,
                max_iter=rounds,
            )
            for ball in balls
        ],
    }
    best = {
        name: max((s(y, A, x0=start).real for s in solvers), key=lambda z: cs.snr(z, x, ndim=ndim))
        for name, solvers in candidates.items()
    }
    return {"TV basis pursuit": start.real, **best}


def images(run: Experiment) -> None:
    rows = []
    for name, x in {
        "cameraman": run.image("images/cameraman_256.tiff", cs.phantoms.photograph),
        "brain": run.image("images/Brain_low_res.mat", cs.phantoms.mri_slice, "map_ref"),
    }.items():
        A = cs.SpreadSpectrum(x.shape, 0.25, seed=0)
        # The paper's "Daubechies-4" may count moments or taps, and it does not say that x is real.
        for domain, wavelet in run.pick(
            product(("real", "complex"), ("db4", "db2")), [("real", "db4")]
        ):
            radii = [0.8, 0.85, 0.9, 0.95] if domain == "real" else [0.7, 0.75, 0.8, 0.85]
            options = run.pick(radii, [0.9]), run.pick(8, 2), 25, domain, wavelet
            results = tv_methods(x, A, A.measurements, *options)
            rows.append([name, domain, wavelet, *(float(cs.snr(z, x)) for z in results.values())])
        run.pictures(name, {"original": x, **results}, peak=1)
    run.table("images", ["SNR in dB", "domain", "wavelet", *results], rows)


def cassi_simulated(run: Experiment) -> None:
    side = run.pick(256, 16)
    cube = (
        cs.load(run.data / "cassi/cave_stuffed_toys")
        if run.has("cassi/cave_stuffed_toys")
        else spectral_cube(31, side)
    )
    public = run.has("cassi/mask_256.mat")
    mask = (
        cs.load(run.data / "cassi/mask_256.mat").float()
        if public
        else cs.masks.random((256, 256), 0.5, 0)
    )
    x = shrunk(cube, side)
    A = cs.CASSI(mask[:side, :side], len(x))
    results = tv_methods(x, A, 2 * A.measurements, [0.7], run.pick(4, 1), 15)
    run.table(
        "cassi-simulated",
        ["", "SNR in dB", "PSNR in dB"],
        [[n, float(cs.snr(z, x, ndim=3)), float(cs.psnr(z, x).mean())] for n, z in results.items()],
    )
    run.pictures(
        "cassi-simulated", {name: in_colour(z) for name, z in {"original": x, **results}.items()}
    )


def cassi_real(run: Experiment) -> None:
    if not run.quick and run.has("cassi/scene1.mat"):
        y, A = (
            cs.load(run.data / "cassi/scene1.mat").float(),
            cs.CASSI(cs.load(run.data / "cassi/mask.mat").float(), 28, 2),
        )
    else:
        A = cs.CASSI(cs.masks.random((32, 32), 0.5, 0), 28, 2)
        y = A(spectral_cube(28, 32))
    # There is no true norm to take a multiple of, so the radius is that of the TV solution.
    start = tv_basis_pursuit(run.pick(100, 10), cube=True)(y, A, "auto")
    ball = cs.TVBall(cs.TVBall(1.0, 2).measure(start[None])[0], 2)
    x = cs.NormedPursuit(
        2 * A.measurements,
        ball,
        basis=cs.Wavelet("db4", ndim=3),
        inner=6,
        domain="nonnegative",
        max_iter=1,
    )(y, A, x0=start)
    bands = {
        f"band {band + 1}": x[band] / x.flatten()[::97].quantile(0.999) for band in range(1, 28, 5)
    }
    colour = in_colour(x)
    run.pictures(
        "cassi-real",
        {
            "snapshot": y / y.max(),
            "in colour": colour / colour.flatten()[::97].quantile(0.999),
            **bands,
        },
        columns=4,
        peak=1,
    )


PARTS = {
    "4a": figure_4a,
    "4b": figure_4b,
    "4c": figure_4c,
    "4d": figure_4d,
    "images": images,
    "cassi-simulated": cassi_simulated,
    "cassi-real": cassi_real,
}

if __name__ == "__main__":
    Experiment("normed_pursuits", __doc__, PARTS, trials=100).run(PARTS)
