"""Real instruments through `cs.reconstruct`, with no tuning; and the cost of `sigma="auto"`."""

import torch
from common import Experiment, in_colour, spectral_cube

import torchcs as cs
from torchcs.instruments import SinglePixel, Spectral


def cassi(run: Experiment) -> None:
    if not run.quick and run.has("cassi/scene1.mat"):
        snapshot, mask = (cs.load(run.data / f"cassi/{name}.mat") for name in ("scene1", "mask"))
    else:
        mask = cs.masks.random((24, 24), 0.5, 0)
        snapshot = cs.CASSI(mask, 8, 2)(spectral_cube(8, 24))
    cube = cs.reconstruct(snapshot, Spectral(mask, step=2)).x
    images = {
        "snapshot": snapshot,
        "in colour": in_colour(cube),
        "middle band": cube[len(cube) // 2],
    }
    run.pictures(
        "cassi",
        {name: x / x.flatten()[::7].quantile(0.999) for name, x in images.items()},
        peak=1,
        size=4.5,
    )


def single_pixel(run: Experiment) -> None:
    name = "single_pixel/cameraman_cs_meas_0_10.mat"
    if run.has(name) and not run.quick:
        # The camera lists its blocks in its own order, with their places in two more files.
        across, up = (
            cs.load(run.data / f"single_pixel/{axis}_blk_ind.mat").flatten().long() for axis in "xy"
        )
        listed = cs.load(run.data / name).float()
        grid = torch.zeros(24, 36, 109)
        grid[24 - up, across - 1] = listed if listed.shape[1] == 109 else listed.T
        y, matrix = grid[9:17, 22:30], cs.load(run.data / "block/phi_0_10_1089.mat")
    else:
        matrix = torch.randn(109, 1089, generator=torch.Generator().manual_seed(0))
        x = cs.phantoms.photograph("camera", run.pick(264, 33))
        y = cs.Block(x.shape, matrix)(x).transpose(0, 1)
    image = cs.reconstruct(y, SinglePixel(matrix, by_columns=True), "rcos").x
    run.pictures("single-pixel", {"torchcs": image.rot90()}, size=4)


def automatic_sigma(run: Experiment) -> None:
    side, levels = run.pick((128, [10, 20, 30, 40, 50]), (24, [20]))
    x = torch.stack([cs.phantoms.photograph(name, side) for name in ("coffee", "coins")])
    shape, rows = (side, side), []
    for name, (A, domain) in {
        "Fourier, complex": (cs.Fourier(cs.masks.variable_density(shape, 0.25, 0)), "complex"),
        "SpreadSpectrum": (cs.SpreadSpectrum(shape, 0.2, 0), "real"),
        "Scrambled": (cs.Scrambled(shape, 0.3, 0), "real"),
        "Inpainting": (cs.Inpainting(cs.masks.random(shape, 0.5, 0)), "real"),
        "SENSE": (
            cs.SENSE(cs.masks.variable_density(shape, 0.15, 0), cs.phantoms.coil_maps(shape, 4)),
            "complex",
        ),
    }.items():
        y, sigma = cs.simulate(
            A, x.expand(len(levels), -1, -1, -1), isnr=torch.tensor(levels)[:, None], seed=0
        )
        auto, true = (cs.snr(cs.SARA(domain=domain)(y, A, level), x) for level in ("auto", sigma))
        rows.append([name, *(auto - true).amin(1).tolist()])
    run.table(
        "automatic-sigma", ["change in SNR, worse of two images, by input SNR", *levels], rows
    )


PARTS = {
    "cassi": cassi,
    "single-pixel": single_pixel,
    "sigma": automatic_sigma,
}

if __name__ == "__main__":
    Experiment("instruments", __doc__, PARTS).run(PARTS)
