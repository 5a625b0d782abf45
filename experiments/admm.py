"""Bostan, Kamilov and Unser (2012), Figure 1: Laplace and Student priors on 35 radial lines.

As in the paper, the "oracle" rows take the weight that gives the best SNR.
"""

from common import Experiment

import torchcs as cs


def figure_1(run: Experiment) -> None:
    x = run.image("phantom/brain_256.npy", cs.phantoms.shepp_logan)
    public = not run.quick and run.has("masks/radial35_256.npy")
    mask = (
        cs.load(run.data / "masks/radial35_256.npy")
        if public
        else cs.masks.radial(x.shape, len(x) // 7)
    )
    A = cs.Fourier(mask)
    y, sigma = cs.simulate(A, x, sigma=1e-4, seed=0)
    weights = run.pick([1e-8, 1e-7, 1e-6, 1e-5, 1e-4], [1e-6])
    rows, images = [], {"original": x, "mask": mask}
    for name, prior, tried, paper in [
        ("Laplace, oracle", cs.Laplace(), weights, "17.83"),
        ("Student(eps=0.01), oracle", cs.Student(0.01), weights, "21.33"),
        ("Student(), oracle", cs.Student(), weights, "21.33"),
        ("Laplace, no weight", cs.Laplace(), [None], ""),
        ("Student(eps=0.01), no weight", cs.Student(0.01), [None], ""),
        ("Student(), no weight", cs.Student(), [None], ""),
    ]:
        results = [
            cs.ADMM(prior, weight=weight, domain="real").solve(y, A, sigma) for weight in tried
        ]
        best = max(results, key=lambda result: cs.snr(result.x, x))
        snr = float(cs.snr(best.x, x))
        rows.append([name, paper, snr, f"{float(best.weight):.1e}", int(best.iterations)])
        if paper:
            images[f"{name}\n{snr:.2f} dB"] = best.x
    run.table("figure-1", ["prior", "paper, dB", "ours, dB", "weight", "steps"], rows)
    run.pictures("figure-1", images, peak=1)


PARTS = {"1": figure_1}

if __name__ == "__main__":
    Experiment("admm", __doc__, PARTS).run(PARTS)
