"""Record the installed torchcs as a release: python -m tests.released.record tests/released/N

It refuses a folder that exists, since what is recorded is never rewritten.
"""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch

import torchcs as cs
from tests.catalog import SENSING
from tests.released import programs, surface

SHAPE = (16, 16)
SHIPPED = {  # and the problem that each is run on
    "block-25-learned": "exact",
    "fourier": "fourier",
    "mri": "coils",
    "low-rank-25": "blocks",
    "low-rank-25-learned": "exact",
}


def problems():
    """One for each kind of image step: closed-form, diagonal, iterative, and without noise."""
    x = cs.phantoms.photograph("camera", 16).double()
    turned = x * torch.exp(2j * x.T)
    mask = cs.masks.variable_density(SHAPE, 0.4, 0)
    for name, (A, image, isnr, domain) in {
        "spread": (cs.SpreadSpectrum(SHAPE, 0.3, 0), x, 30, "nonnegative"),
        "fourier": (cs.Fourier(mask), turned, 35, "complex"),
        "coils": (cs.SENSE(mask, cs.phantoms.coil_maps(SHAPE, 2)), turned, 25, "complex"),
        "exact": (cs.Scrambled(SHAPE, 0.5, 0), x, None, "real"),
        "blocks": (cs.Block(SHAPE, programs.waves(16, 64)), x, None, "real"),
    }.items():
        y, sigma = cs.simulate(A, image, isnr, seed=0)
        yield name, (y, A, sigma, domain)


def networks():
    """Each solver and learned prior, deep enough to pass through all of its schedule."""
    haar, groups = cs.Wavelet("haar", 2), cs.Nonlocal(4, 2, 4, 3, rematch=2, steps=4)
    pursuit = {"basis": cs.Wavelet("db3", 2), "inner": 4}
    return {
        "sara": cs.SARA().unroll(32),
        "sara-short": cs.SARA().unroll(10),
        "sara-filters": cs.SARA(cs.Wavelet("db2", 2, learn=True), period=2).unroll(6, True),
        "basis-pursuit": cs.BasisPursuit(cs.UndecimatedWavelet()).unroll(12),
        "tv": cs.BasisPursuit(cs.Gradient(), isotropic=True).unroll(48),
        "laplace": cs.ADMM(cs.Laplace()).unroll(5),
        "laplace-converging": cs.ADMM(cs.Laplace(), weight=0.01, tol=1e-2).unroll(None),
        "tikhonov": cs.ADMM(cs.Tikhonov(), cs.Laplacian()).unroll(3),
        "student": cs.ADMM(cs.Student(), warmup=3).unroll(8),
        "alpha-stable": cs.ADMM(cs.AlphaStable(), warmup=2).unroll(2),
        "shrinkage": cs.ADMM(cs.LearnedShrinkage(), cs.Wavelet("db2", 2)).unroll(3),
        "nonlocal": cs.ADMM(groups).unroll(5),
        "conv": cs.ADMM(cs.ConvPrior(4, 2), domain="real").unroll(3),
        "conv-complex": cs.ADMM(cs.ConvPrior(4, complex_images=True)).unroll(3),
        "conv-views": _with(cs.ADMM(cs.ConvPrior(4, 1, True, False)).unroll(2), views=4),
        "learned-block": _with(cs.ADMM().unroll(2), sensing=cs.LearnedBlock(4)),
        "learned-mask": _with(cs.ADMM().unroll(2), sensing=cs.LearnedMask(SHAPE)),
        "gap": cs.GAP(dense=False, cg_steps=4).unroll(4),
        "gap-dense": cs.GAP().unroll(4),
        "gap-soft": cs.GAP(soft=True, dense=False, cg_steps=4).unroll(4),
        "lasso": cs.Lasso(cs.L1Ball(40.0), haar).unroll(5),
        "lasso-tv": cs.Lasso([cs.TVBall(30.0), cs.L2Ball(9.0)], haar).unroll(5),
        "clash": cs.NormedPursuit(30, cs.L1Ball(40.0), **pursuit).unroll(2),
        "tv-pursuit": cs.NormedPursuit(30, cs.TVBall(60.0), **pursuit).unroll(2),
        "iht": cs.IHT(30, haar).unroll(3),
        "rcos": cs.RCoS(groups, steps=4, warmup=3).unroll(5),
        "rcos-default": cs.RCoS().unroll(6),
        "fista": cs.FISTA(rounds=2, period=3).unroll(8),
        "fista-conv": cs.ADMM(cs.ConvPrior(4, 1, True), start=cs.FISTA(), warmup=4).unroll(2),
        "low-rank": cs.RCoS(cs.LowRank(), steps=6).unroll(6),
        "low-rank-prior": cs.ADMM(cs.LowRank()).unroll(3),
    }


def _with(network, **attributes):
    for name, value in attributes.items():
        setattr(network, name, value)
    return network


def record(folder):
    outputs = {}
    for name, measurements in problems():
        cs.save_measurements(folder / "problems" / f"{name}.tcs", *measurements)
    for name, network in networks().items():
        with torch.no_grad():
            for parameter in network.parameters():  # as if trained
                parameter += 0.05 * torch.randn_like(parameter)
        cs.save_model(path := folder / "networks" / f"{name}.safetensors", network)
        for problem in (folder / "problems").iterdir():
            outputs[f"network {name} {problem.stem}"] = programs.output(
                cs.load_model(path), problem
            )
    for name, problem in SHIPPED.items():
        problem = folder / "problems" / f"{problem}.tcs"
        outputs[f"shipped {name} {problem.stem}"] = programs.output(cs.pretrained(name), problem)
    for name, make in SENSING.items():
        A = make((5, 6)).double()
        cs.save_measurements(folder / "operators" / f"{name}.tcs", A(programs.waves(*A.ishape)), A)
    spread = folder / "problems" / "spread.tcs"
    outputs |= {f"sensing {kind}": programs.simulated(kind) for kind in programs.SENSING}
    outputs |= {f"solver {name}": programs.solved(name, spread) for name in programs.SOLVERS}
    outputs |= {f"problem {name}": v for name, v in programs.witnessed(spread).items()}
    np.savez_compressed(folder / "outputs.npz", **{k: v.detach() for k, v in outputs.items()})
    for name, lines in {"interface": surface.today(), "logged": programs.logged()}.items():
        (folder / f"{name}.txt").write_text("\n".join(sorted(lines)) + "\n")

    checkout = Path(cs.__file__).parent.parent
    shutil.copytree(checkout / "configs", folder / "configs")
    (folder / "manual").mkdir()
    for page in [checkout / "README.md", *checkout.glob("docs/**/*.md")]:
        if blocks := re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S):
            (folder / "manual" / f"{page.stem}.txt").write_text("".join(blocks))


if __name__ == "__main__":
    target = Path(sys.argv[1]).resolve()
    target.mkdir()
    torch.manual_seed(0)
    with tempfile.TemporaryDirectory() as scratch, contextlib.chdir(scratch):
        record(target)
