"""The shipped networks on Set11 and on MR images, which none was trained or validated on."""

import statistics
from collections.abc import Callable

import torch
from common import Experiment, shrunk
from torch import Tensor

import torchcs as cs

Sensing = Callable[[Tensor], cs.LinearOperator]


def test_images(run: Experiment) -> list[Tensor]:
    if run.has("set11"):
        images = [cs.load(path) for path in sorted((run.data / "set11").glob("*.tif"))]
    else:
        images = [cs.phantoms.photograph(name) for name in cs.phantoms.PHOTOGRAPHS[:6]]
    return [shrunk(images[0], 64)] if run.quick else images


def mean_psnr(
    solver: cs.Solver, images: list[Tensor], sensing: Sensing, isnr: float | None = None
) -> float:
    scores = []
    for seed, x in enumerate(images):
        A = sensing(x)
        y, sigma = cs.simulate(A, x, isnr=isnr, seed=seed)
        estimate = solver(y, A, sigma)
        scores.append(float(cs.psnr(estimate if x.is_complex() else estimate.real.clamp(0, 1), x)))
    return statistics.mean(scores)


def by_views(name: str, domain: str | None = None) -> list[cs.Solver]:
    """A network as it ships, and without its average over mirror images."""
    averaged, single = (cs.pretrained(name, domain=domain) for _ in range(2))
    single.views = 1
    return [averaged, single]


def shipped(run: Experiment) -> None:
    images, name = test_images(run), "block/phi_0_25_1089.mat"
    phi = (
        cs.load(run.data / name).float()
        if run.has(name)
        else cs.Gaussian((33, 33), 0.25, seed=0).matrix
    )
    rows = [
        [name, *(mean_psnr(net, images, sensing) for net in by_views(name))]
        for name, sensing in {
            "block-25": lambda x: cs.Block(x.shape, phi),
            "block-25-learned": lambda x: cs.pretrained("block-25-learned").sensing(x.shape),
            "low-rank-25": lambda x: cs.Block(x.shape, phi),
            "low-rank-25-learned": lambda x: cs.pretrained("low-rank-25-learned").sensing(x.shape),
        }.items()
    ]
    run.table("shipped", ["network", "as shipped", "one view"], rows)


def fourier(run: Experiment) -> None:
    images = [x for x in test_images(run) if len(x) <= 256]
    ramp = torch.linspace(-1, 1, len(images[0]))
    masks: dict[str, Sensing] = {
        "radial, 19%": lambda x: cs.Fourier(cs.masks.radial(x.shape, len(x) // 5)),
        "variable density, 20%": lambda x: cs.Fourier(
            cs.masks.variable_density(x.shape, 0.2, seed=0)
        ),
    }
    with_phase = [x * torch.exp(1j * (ramp[:, None] ** 2 + ramp)) for x in images]
    rows = [
        [
            name,
            domain,
            *(
                mean_psnr(s, data, sensing, 40)
                for s in (cs.SARA(domain=domain), *by_views("fourier", domain))
            ),
        ]
        for name, sensing in masks.items()
        for domain, data in (("real", images), ("complex", with_phase))
    ]
    run.table("fourier", ["mask", "images", "SARA", "as shipped", "one view"], rows)


def one_coil(run: Experiment) -> None:
    """MR images that the network has not seen, under three masks at an input SNR of 35 dB."""
    images = {"bundled slice": shrunk(cs.phantoms.mri_slice(), run.pick(256, 32))}
    if not run.quick and run.has("images/Brain_low_res.mat") and run.has("mri/dataCine8fr.mat"):
        images["brain"] = cs.load(run.data / "images/Brain_low_res.mat", "map_ref").abs().float()
        images["rat's heart"] = cs.load(run.data / "mri/dataCine8fr.mat", "image0")[..., 0].float()
    masks: list[Sensing] = [
        lambda x: cs.Fourier(cs.masks.variable_density(x.shape, 0.2, seed=0)),
        lambda x: cs.Fourier(cs.masks.cartesian(x.shape, 0.3, seed=0, center=len(x) // 16)),
        lambda x: cs.Fourier(cs.masks.radial(x.shape, len(x) // 5)),
    ]
    rows = []
    for name, x in images.items():
        down, across = (torch.linspace(-1, 1, n) for n in x.shape)
        phases = {"real": 1, "complex": torch.exp(1j * (down[:, None] ** 2 + across))}
        for domain, phase in phases.items():
            solvers = cs.SARA(domain=domain), *by_views("mri", domain)
            scores = [
                statistics.mean(
                    mean_psnr(s, [x / x.max() * phase], m, 35) for m in masks[: run.pick(3, 1)]
                )
                for s in solvers
            ]
            rows.append([name, domain, *scores])
    run.table("one-coil", ["mean PSNR", "domain", "SARA", "as shipped", "one view"], rows)


PARTS = {
    "shipped": shipped,
    "fourier": fourier,
    "one-coil": one_coil,
}

if __name__ == "__main__":
    Experiment("networks", __doc__, PARTS).run(PARTS)
