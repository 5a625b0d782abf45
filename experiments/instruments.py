"""Real instruments through `cs.reconstruct`, with no tuning; and the cost of `sigma="auto"`."""

import statistics
import timeit

import rings
import sinograms
import torch
from common import Experiment, shrunk
from skimage.filters import threshold_otsu
from torch import Tensor

import torchcs as cs
from torchcs.instruments import Radio, SinglePixel, Tomography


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
    image = cs.reconstruct(y, SinglePixel(matrix, by_columns=True)).x
    run.pictures("single-pixel", {"torchcs": image.rot90()}, size=4)

    held, rows, half = torch.arange(109) % 10 == 3, [], (len(y) + 1) // 2
    camera, unseen = (
        SinglePixel(matrix[part], by_columns=True, blocks=True) for part in (~held, held)
    )
    parts = {"whole": y, "top": y[:half], "left": y[:, :half], "right": y[:, -half:]}
    for name, blocks in list(parts.items())[: run.pick(4, 1)]:
        images = [cs.reconstruct(blocks[..., ~held], camera, s).x for s in ("sara", "fista", None)]
        A, B = (one.operator(images[0].shape) for one in (camera, unseen))
        images.insert(0, A.first_guess(blocks[..., ~held]))
        rows.append([name, *(float(cs.snr(B(x), blocks[..., held], ndim=3)) for x in images)])
    header = ["SNR of held-out rows in dB", "linear", "SARA", "FISTA", "default"]
    run.table("single-pixel", header, rows)


def tooth(run: Experiment) -> None:
    if not run.has("tomography/tooth.h5") or run.quick:
        return
    y, A = sinograms.views(run.data, 0)

    def sirt() -> Tensor:
        rays, pixels = (1 / v.clamp(min=1e-3) for v in (A(torch.ones(A.ishape)), A.H(1 + 0 * y)))
        x = torch.zeros(A.ishape)
        for _ in range(150):
            x = (x + pixels * A.H(rays * (y - A(x)))).clamp(min=0)
        return x

    methods = {
        "filtered back-projection": lambda: A.fbp(y),
        "150 steps of nonnegative SIRT": sirt,
        "torchcs": lambda: sinograms.ours(run.data),
    }
    images = {name: method() for name, method in methods.items()}
    times = [[timeit.timeit(method, number=1) for method in methods.values()] for _ in range(5)]
    scores = [sinograms.held_out_score(run.data, x) for x in images.values()]
    rows = zip(methods, scores, map(statistics.median, zip(*times)))
    run.table("tooth", ["", "SNR of other views in dB", "seconds"], rows)
    start = timeit.default_timer()
    whole = cs.reconstruct(run.data / "tomography/tooth.h5", Tomography())
    print(f"all views: {timeit.default_timer() - start:.0f} s", *whole.notes, sep="\n")
    run.pictures("tooth", images | {"all views": whole.x[0]}, size=4)


def fan_beam(run: Experiment) -> None:
    name = "tomography/htc2022_ta_sparse_example.mat"
    if not run.has(name) or run.quick:
        return
    import astra

    def stored(key: str) -> Tensor:
        return cs.load(run.data / name, f"CtDataLimited/{key}").squeeze().float()

    names = "effectivePixelSizePost pixelSizePost distanceSourceOrigin distanceSourceDetector"
    pixel, pitch, to_axis, to_detector = (float(stored(f"parameters/{n}")) for n in names.split())
    y, angles, pixel = stored("sinogram"), stored("parameters/angles").deg2rad().numpy(), 2 * pixel
    lengths = to_axis / pixel, (to_detector - to_axis) / pixel
    rays = astra.create_proj_geom("fanflat", pitch / pixel, y.shape[1], angles, *lengths)
    A = cs.interop.from_astra(rays, astra.create_vol_geom(256, 256))
    x = cs.reconstruct(y, A, cs.FISTA(domain="nonnegative")).x
    truth = cs.load(run.data / "tomography/htc2022_ta_full_recon_fbp_seg.png")
    truth = shrunk(truth if truth.ndim == 2 else truth[0], 256) > 0.5
    agreement = float(((x > threshold_otsu(x.numpy())) == truth).float().mean())
    run.table("fan-beam", ["", "pixels segmented as in the full scan"], [["torchcs", agreement]])
    run.pictures("fan-beam", {"full scan, segmented": truth.float(), "60 degrees": x / x.max()})


def m87(run: Experiment) -> None:
    if not run.has("radio/m87_selfcal.uvfits") or run.quick:
        return
    x = cs.reconstruct(run.data / "radio/m87_selfcal.uvfits", Radio((64, 64), "2uas")).x
    across, depth, south = rings.measure(x)
    header = ["microarcseconds across", "centre over ring", "south over north", "Jy"]
    run.table("m87", header, [[*map(float, (2 * across, depth, south, x.sum()))]])
    run.pictures("m87", {"north up, east left": x.flip(0) / x.max()})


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
    "single-pixel": single_pixel,
    "tooth": tooth,
    "fan-beam": fan_beam,
    "m87": m87,
    "sigma": automatic_sigma,
}

if __name__ == "__main__":
    Experiment("instruments", __doc__, PARTS).run(PARTS)
