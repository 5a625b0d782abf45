"""Zhang et al. (2012): Table 1 and Figure 2, against total variation and a DCT baseline.

The paper does not name its projection. Table 1 uses a whole-image one, and also reports blocks.
Its own DCT baseline, a Bayesian tree model, is replaced by l1 in the DCT of 8 x 8 blocks.
"""

import statistics

import numpy as np
import scipy.fft
import torch
from common import Experiment
from torch import Tensor

import torchcs as cs

# The file, then the paper's TV and RCoS at 20% and 30%.
IMAGES = {
    "Barbara": ("set11/barbara.tif", (24.42, 26.31), (27.67, 31.44)),
    "Vessels": ("images/Vessels96.tif", (24.56, 27.94), (28.81, 33.24)),
    "Leaves": ("images/Leaves256.tif", (23.08, 26.61), (28.18, 31.81)),
    "Parrot": ("set11/Parrots.tif", (29.44, 32.21), (32.33, 34.52)),
    "Lena": ("set11/lena256.tif", (28.69, 31.14), (30.86, 33.58)),
    "House": ("set11/house.tif", (33.05, 34.96), (35.26, 36.30)),
    "Cameraman": ("set11/cameraman.tif", (27.74, 30.26), (29.74, 31.70)),
}


def scores(x: Tensor, A: cs.LinearOperator, only: str | None = None) -> dict[str, float]:
    cosines = scipy.fft.dct(np.eye(8), axis=0, norm="ortho")
    solvers = {
        "DCT": cs.BasisPursuit(cs.Block(x.shape, np.kron(cosines, cosines)), max_iter=300),
        "TV": cs.BasisPursuit(cs.Gradient(periodic=False), isotropic=True),
        "RCoS": cs.RCoS(),
    }
    return {
        name: float(cs.psnr(s(A(x), A).clamp(0, 1), x))
        for name, s in solvers.items()
        if only in (None, name)
    }


def load(run: Experiment, name: str) -> Tensor:
    stand_in = cs.phantoms.PHOTOGRAPHS[list(IMAGES).index(name)]
    return run.image(IMAGES[name][0], lambda: cs.phantoms.photograph(stand_in))


def table_1(run: Experiment) -> None:
    for place, ratio in enumerate((0.2, 0.3)):
        matrix = torch.randn(round(ratio * 1024), 1024, generator=torch.Generator().manual_seed(0))
        rows = []
        for name, (_, tv, rcos) in run.pick(list(IMAGES.items()), list(IMAGES.items())[:1]):
            x = load(run, name)
            whole = scores(x, cs.Scrambled(x.shape, ratio, seed=0))
            blocks = scores(x, cs.Block(x.shape, matrix), "RCoS")
            rows.append(
                [
                    name,
                    whole["DCT"],
                    tv[place],
                    whole["TV"],
                    rcos[place],
                    whole["RCoS"],
                    blocks["RCoS"],
                ]
            )
        rows.append(["mean", *map(statistics.mean, list(zip(*rows))[1:])])
        header = [
            f"PSNR at {ratio:.0%}",
            "DCT",
            "TV, paper",
            "TV",
            "RCoS, paper",
            "RCoS",
            "RCoS, 32 x 32 blocks",
        ]
        run.table(f"table-1-{round(100 * ratio)}", header, rows)


def figure_2(run: Experiment) -> None:
    x, percentages = load(run, "Vessels"), run.pick([15, 20, 30, 40, 50, 60], [30])
    points = [scores(x, cs.Scrambled(x.shape, percent / 100, seed=0)) for percent in percentages]
    run.curves(
        "figure-2",
        percentages,
        {name: [p[name] for p in points] for name in points[0]},
        ("percent measured", "PSNR in dB"),
    )


PARTS = {"table": table_1, "2": figure_2}

if __name__ == "__main__":
    Experiment("rcos", __doc__, PARTS).run(PARTS)
