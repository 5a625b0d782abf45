"""Carrillo et al. (2013): Figure 1 (a) to (d), Figure 2 and the MR illustration.

The published figures use the noise of the authors' scripts, which is less than their text says.
The sweeps use that level, and Figure 2 and the MR illustration report both.
"""

import functools
import statistics
from collections.abc import Callable

from common import Experiment, shrunk
from torch import Tensor

import torchcs as cs

Sensing = Callable[[int], cs.LinearOperator]
PAPER = {"SARA": 28.1, "RW-TV": 26.3, "BPDb8": 21.4}


def methods() -> dict[str, cs.Solver]:
    """SARA and its seven baselines. Those that reweight do so once, which is their best."""
    solvers: dict[str, cs.Solver] = {
        "SARA": cs.SARA(domain="nonnegative"),
        "BPSA": cs.BasisPursuit(cs.WaveletDictionary(), domain="nonnegative"),
    }
    for name, analysis in {
        "TV": cs.Gradient(),
        "BPDb8": cs.Wavelet("db8"),
        "Curvelet": cs.Curvelet(),
    }.items():
        solvers[name] = cs.BasisPursuit(analysis, name == "TV", domain="nonnegative")
        solvers[f"RW-{name}"] = cs.SARA(analysis, name == "TV", rounds=2, domain="nonnegative")
    return solvers


def measure(
    A: cs.LinearOperator, x: Tensor, isnr: float, authors: bool, seed: int
) -> tuple[Tensor, Tensor]:
    if not authors:
        return cs.simulate(A, x, isnr=isnr, seed=seed)
    # Their operators have unit columns. Here that holds for Gaussian, and Fourier has unit rows.
    gain = 1.0 if isinstance(A, cs.Gaussian) else (A.measurements / x.numel()) ** 0.5
    return cs.simulate(A, x, sigma=10 ** (-isnr / 20) * x.std() * gain, seed=seed)


def compare(
    solvers: dict[str, cs.Solver],
    x: Tensor,
    sensing: Sensing,
    trials: int,
    isnr: float = 30,
    authors: bool = True,
) -> tuple[dict[str, list[float]], dict[str, Tensor]]:
    """Each solver's SNR in every draw, and its last image."""
    scores: dict[str, list[float]] = {name: [] for name in solvers}
    images = {}
    for seed in range(trials):
        A = sensing(seed)
        y, sigma = measure(A, x, isnr, authors, seed)
        for name, solver in solvers.items():
            images[name] = solver(y, A, sigma)
            scores[name].append(float(cs.snr(images[name], x)))
    return scores, images


def lena(run: Experiment) -> Tensor:
    return run.image("images/lena_256.tiff", lambda: cs.phantoms.photograph("astronaut"))


def spread_spectrum(x: Tensor, ratio: float) -> Sensing:
    return lambda seed: cs.SpreadSpectrum(x.shape, ratio, seed)


def sweep(run: Experiment, name: str, label: str, points: list, scores_at: Callable) -> None:
    scores = [scores_at(point)[0] for point in points]
    curves = {method: [statistics.mean(s[method]) for s in scores] for method in scores[0]}
    run.curves(name, points, curves, (label, "SNR in dB"))


def figure_1a(run: Experiment) -> None:
    x = lena(run)

    def with_bases(count: int) -> tuple:
        names = [f"db{order + 1}" for order in range(count)]
        solvers = {
            f"L = {L}": cs.SARA(cs.WaveletDictionary(names, L), domain="nonnegative")
            for L in (1, 4, 8)
        }
        return compare(solvers, x, spread_spectrum(x, 0.3), run.trials)

    sweep(run, "figure-1a", "bases", run.pick(list(range(1, 9)), [1, 2]), with_bases)


def figure_1b(run: Experiment) -> None:
    x, ratios = lena(run), run.pick([n / 10 for n in range(1, 10)], [0.3])
    sweep(
        run,
        "figure-1b",
        "M / N",
        ratios,
        lambda r: compare(methods(), x, spread_spectrum(x, r), run.trials),
    )


def figure_1c(run: Experiment) -> None:
    x, levels = lena(run), run.pick([0, 10, 20, 30, 40], [20])
    sweep(
        run,
        "figure-1c",
        "ISNR",
        levels,
        lambda isnr: compare(methods(), x, spread_spectrum(x, 0.2), run.trials, isnr),
    )


def figure_1d(run: Experiment) -> None:
    x, ratios = lena(run), run.pick([0.1, 0.2, 0.3, 0.5, 0.7], [0.3])
    # Half the paper's side: its dense matrices take hours to factorise on a small CPU.
    middle = slice(len(x) // 4, 3 * len(x) // 4)
    head = shrunk(x[middle, middle], len(x) // 4)

    def at_ratio(ratio: float) -> tuple:
        return compare(methods(), head, lambda s: cs.Gaussian(head.shape, ratio, s), run.trials)

    sweep(run, "figure-1d", "M / N", ratios, at_ratio)


def at_both_levels(
    run: Experiment, name: str, solvers: dict, x: Tensor, sensing: Sensing, paper: dict
) -> None:
    (low, images), (high, _) = (
        compare(solvers, x, sensing, run.trials, authors=a) for a in (True, False)
    )

    def summary(values: list[float]) -> str:
        return f"{statistics.mean(values):.2f} ± {statistics.pstdev(values):.2f}"

    rows = [
        [method, str(paper.get(method, "")), summary(low[method]), summary(high[method])]
        for method in solvers
    ]
    run.table(name, ["SNR in dB", "paper", "authors' noise", "true 30 dB"], rows)
    run.pictures(
        name, {"original": x, **{f"{m}, {low[m][-1]:.1f} dB": images[m] for m in paper}}, peak=1
    )


def figure_2(run: Experiment) -> None:
    x = lena(run)
    at_both_levels(run, "figure-2", methods(), x, spread_spectrum(x, 0.2), PAPER)


def mri(run: Experiment) -> None:
    x = run.image("images/Brain_low_res.mat", cs.phantoms.mri_slice, "map_ref")
    solvers = {
        "SARA": cs.SARA(cs.WaveletDictionary(dirac=True), domain="nonnegative"),
        "TV": methods()["TV"],
    }

    def sensing(seed: int, power: float = 3.0) -> cs.LinearOperator:
        mask = cs.masks.variable_density(x.shape, 0.05, seed, power=power, half_plane=True)
        return cs.Fourier(mask)

    at_both_levels(run, "mri", solvers, x, sensing, {"SARA": 18.8, "TV": 17.3})
    solvers["low rank"], rows = cs.RCoS(cs.LowRank(), domain="nonnegative"), []
    for power in run.pick([1.5, 2.0, 3.0, 4.0], [2.0]):
        scores, _ = compare(solvers, x, functools.partial(sensing, power=power), run.trials)
        rows.append([power, *map(statistics.mean, scores.values())])
    run.table("mri-density", ["SNR in dB by the density's power", *solvers], rows)


PARTS = {
    "1a": figure_1a,
    "1b": figure_1b,
    "1c": figure_1c,
    "1d": figure_1d,
    "2": figure_2,
    "mri": mri,
}

if __name__ == "__main__":
    Experiment("sara", __doc__, PARTS, trials=5).run(PARTS)
