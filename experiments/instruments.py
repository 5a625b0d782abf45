"""Real instruments through `cs.reconstruct`, with no tuning; and the cost of `sigma="auto"`."""

import torch
from common import Experiment, in_colour, spectral_cube
from torch import Tensor

import torchcs as cs
from torchcs.instruments import MRI, SinglePixel, Spectral


def brain_kspace(run: Experiment) -> tuple[Tensor, Tensor, Tensor]:
    """Undersampled k-space, its mask, and the fully sampled coils' root sum of squares."""
    if run.has("mri/brain_8coil.cfl") and not run.quick:
        full, name = (
            cs.load(run.data / "mri/brain_8coil.cfl")[0].movedim(-1, 0),
            "masks/poisson8_230x180.npy",
        )
        drawn = cs.masks.variable_density(full.shape[1:], 1 / 8, 0, center=24)
        mask = cs.load(run.data / name) if run.has(name) else drawn
    else:
        x = cs.phantoms.mri_slice()[:: run.pick(1, 8), :: run.pick(1, 8)]
        full = cs.simulate(
            cs.SENSE(torch.ones_like(x), cs.phantoms.coil_maps(x.shape)), x, isnr=30, seed=0
        )[0]
        mask = cs.masks.variable_density(x.shape, 0.25, 0, center=12)
    return full * mask, mask, cs.Fourier(torch.ones_like(mask)).H(full).norm(dim=0)


def brain(run: Experiment) -> None:
    y, mask, truth = brain_kspace(run)
    image = cs.reconstruct(y, MRI()).x
    images = {"zero-filled": cs.Fourier(mask).H(y).norm(dim=0), "torchcs": image}
    run.table(
        "brain", ["", "score in dB"], [[name, mri_score(x, truth)] for name, x in images.items()]
    )
    run.pictures("brain", {"fully sampled": truth, **images})


def mri_score(image: Tensor, truth: Tensor) -> float:
    """The magnitude's SNR where the truth is above a tenth of its peak, after the best gain."""
    inside = truth > 0.1 * truth.max()
    a, b = image.abs()[inside].double(), truth[inside].double()
    return float(cs.snr(a * (a @ b) / (a @ a), b))


def radial(run: Experiment) -> None:
    name, side = "mri/radial_cardiac_25_projections.mat", run.pick(256, 24)
    if run.has(name) and not run.quick:
        y, k = (
            cs.load(run.data / name, "rawdata").permute(2, 1, 0).cfloat(),
            cs.load(run.data / name, "k").T.cfloat(),
        )
    else:
        k = torch.view_as_complex(cs.masks.radial_trajectory(side, 25))
        y = cs.NUFFT((side, side), k, cs.phantoms.coil_maps((side, side), 4))(
            cs.phantoms.shepp_logan(side)
        )
    image = cs.reconstruct(y, MRI(trajectory=k, shape=(side, side), coils=min(6, len(y)))).x
    run.pictures(
        "radial",
        {"gridding": cs.NUFFT((side, side), k).first_guess(y).norm(dim=0), "torchcs": image},
        size=4,
    )

    # Every fifth spoke is held out of the coil maps and of the reconstruction.
    y, aligned = cs.calibration.align_spokes(y, cs.NUFFT((side, side), k))
    y, k = cs.calibration.compress_coils(y, min(6, len(y))), aligned.trajectory
    held = torch.arange(len(k)) % 5 == 2
    plain = cs.NUFFT((side, side), k[~held])
    maps = cs.calibration.espirit_off_grid(y[:, ~held], plain)
    A, unseen = (cs.NUFFT((side, side), k[part], maps) for part in (~held, held))
    predictions = {
        "gridding, coil by coil": cs.NUFFT((side, side), k[held])(plain.first_guess(y[:, ~held])),
        "gridding, coils combined": unseen(A.first_guess(y[:, ~held])),
        "torchcs": unseen(cs.ADMM()(y[:, ~held], A, "auto")),
    }
    run.table(
        "radial",
        ["", "SNR of the held-out spokes in dB"],
        [[n, float(cs.snr(p, y[:, held], ndim=3))] for n, p in predictions.items()],
    )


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
    "brain": brain,
    "radial": radial,
    "cassi": cassi,
    "single-pixel": single_pixel,
    "sigma": automatic_sigma,
}

if __name__ == "__main__":
    Experiment("instruments", __doc__, PARTS).run(PARTS)
