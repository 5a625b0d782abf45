"""Real MRI scans at the defaults, beside BART with its weight tuned on the answer."""

import shutil
import statistics
import tempfile
import time

import scans
import torch
from common import Experiment
from torch import Tensor

import torchcs as cs
from torchcs.instruments import MRI, Recording


def available(run: Experiment) -> dict[str, tuple[Tensor, Tensor]]:
    """Fully sampled scans with their masks; a simulated one where there are none."""
    names = [name for name, file in scans.FILES.items() if run.has(f"mri/{file}")]
    if run.quick or not names:
        return {"simulated": scans.simulated(run.pick(128, 32))}
    return {name: scans.scan(run.data, name) for name in names}


def scores(run: Experiment, y: Tensor, truth: Tensor) -> list[float]:
    """Zero-filled, BART, and ours."""
    peer = float("nan")
    if shutil.which("bart") and not run.quick:
        peer = scans.tuned_bart(y, truth, run.output / "bart.json")
    ours = cs.reconstruct(y, MRI()).x
    return [scans.score(scans.combined(y), truth), peer, scans.score(ours, truth)]


def table(run: Experiment) -> None:
    rows = [
        [name, *scores(run, full * mask, scans.combined(full))]
        for name, (full, mask) in available(run).items()
    ]
    run.table("scans", ["score in dB", "zero-filled", "BART, tuned", "torchcs"], rows)


def sweep(run: Experiment) -> None:
    found: dict[tuple, list[list[float]]] = {}
    for full, _ in (named := available(run)).values():
        for case, y in scans.sweep(full, run.pick((2, 4, 8), ())):
            found.setdefault(case, []).append(scores(run, y, scans.combined(full)))
    rows = [[*case, *(" / ".join(f"{s:.1f}" for s in v) for v in found[case])] for case in found]
    run.table("sweep", ["fold", "mask", "noise", *named], rows)
    if every := [values for row in found.values() for values in row]:
        for name, place in (("zero-filling", 0), ("BART", 1)):
            gains = [values[2] - values[place] for values in every]
            print(f"over {name}: least {min(gains):.2f} dB, mean {statistics.mean(gains):.2f} dB")


def low_rank(run: Experiment) -> None:
    rows = []
    for name, (full, mask) in available(run).items():
        truth, swept = scans.combined(full), scans.sweep(full, run.pick((2, 4, 8), ()))
        pairs = [
            [scans.score(cs.reconstruct(y, MRI(), s).x, truth) for s in (None, "low-rank")]
            for y in (full * mask, *(y for _, y in swept))
        ]
        gains = [ours - default for default, ours in pairs[1:]] or [0.0]
        rows.append([name, *pairs[0], statistics.mean(gains), min(gains), max(gains)])
    header = ["score in dB", "default", "low rank", "mean gain in the sweep", "least", "most"]
    run.table("low-rank", header, rows)


def network(run: Experiment) -> None:
    """The shipped network, as it ships and in one pass."""
    single, rows = cs.pretrained("mri"), []
    single.views = 1
    for name, (full, mask) in available(run).items():
        y, truth = full * mask, scans.combined(full)
        images = (cs.reconstruct(y, MRI(), net).x for net in (cs.pretrained("mri"), single))
        rows.append([name, *scores(run, y, truth)[1:], *(scans.score(x, truth) for x in images)])
    run.table("network", ["score in dB", "BART, tuned", "default", "mri", "in one pass"], rows)


def speed(run: Experiment) -> None:
    """File to file, imports apart; the two take turns."""
    rows = []
    for name, (full, mask) in available(run).items() if shutil.which("bart") else ():
        with tempfile.TemporaryDirectory() as folder:
            cs.save(f"{folder}/y.cfl", (full * mask).movedim(0, -1)[None])
            times = []
            for _ in range(run.pick(6, 2)):
                start = time.perf_counter()
                cs.save(f"{folder}/ours.cfl", cs.reconstruct(f"{folder}/y.cfl", MRI()))
                middle = time.perf_counter()
                scans.bart("ecalib y maps", folder)
                scans.bart("pics -S -l1 -r0.004 y maps x", folder)
                times.append((middle - start, time.perf_counter() - middle))
        ours, theirs = map(statistics.median, zip(*times[1:]))
        rows.append([name, theirs, ours, ours / theirs])
    run.table("speed", ["", "BART, seconds", "torchcs, seconds", "ratio"], rows)


def no_calibration(run: Experiment) -> None:
    if run.has("mri/heart_10coil.h5") and not run.quick:
        path = run.data / "mri/heart_10coil.h5"
        full, rows = cs.load(path, "kspace"), []
        for key in ("mask_R4", "mask_R6"):
            y, truth = full * cs.load(path, key), scans.combined(full)
            images = scans.combined(y), cs.reconstruct(y, MRI()).x
            rows.append([key, *(scans.score(image, truth) for image in images)])
        run.table("no-calibration", ["score in dB", "zero-filled", "torchcs"], rows)


def cine(run: Experiment) -> None:
    if not run.has("mri/dataCine8fr.mat") or run.quick:
        return
    x = cs.load(run.data / "mri/dataCine8fr.mat", "image0").movedim(-1, 0).float()
    place = torch.linspace(-1, 1, 192)
    x = x / x.max() * torch.exp(1j * (place[:, None] + place**2))
    A = cs.Fourier(cs.load(run.data / "masks/cine_lines_8x192.npy")[:, None].expand(x.shape))
    y, _ = cs.simulate(A, x, isnr=35, seed=0)
    images = {
        "zero-filled": A.H(y),
        "frame by frame": cs.reconstruct(y, MRI()).x,
        "time_axis=0": cs.reconstruct(y, MRI(time_axis=0)).x,
        "and low rank": cs.reconstruct(y, MRI(time_axis=0), "low-rank").x,
    }
    run.table(
        "cine", ["", "score in dB"], [[n, scans.score(z, x.abs())] for n, z in images.items()]
    )
    run.pictures("cine", {name: z[0] for name, z in images.items()})


def radial(run: Experiment) -> None:
    name, side = "mri/radial_cardiac_25_projections.mat", run.pick(256, 24)
    if run.has(name) and not run.quick:
        y = cs.load(run.data / name, "rawdata").permute(2, 1, 0).cfloat()
        k = cs.load(run.data / name, "k").T.cfloat()
    else:
        k = torch.view_as_complex(cs.masks.radial_trajectory(side, 25))
        maps = cs.phantoms.coil_maps((side, side), 4)
        y = cs.NUFFT((side, side), k, maps)(cs.phantoms.shepp_logan(side))
    images = {
        "gridding": cs.NUFFT((side, side), k).first_guess(y).norm(dim=0),
        "torchcs": cs.reconstruct(y, MRI(trajectory=k, shape=(side, side))).x,
    }
    run.pictures("radial", images, size=4)

    # Every fifth spoke is held out of the calibration and of the reconstruction.
    y, aligned = cs.calibration.align_spokes(y, cs.NUFFT((side, side), k))
    y, k = cs.calibration.compress_coils(y, min(6, len(y))), aligned.trajectory
    held, mri = torch.arange(len(k)) % 5 == 2, MRI()
    scan = MRI(trajectory=k[~held], shape=(side, side)).prepare(Recording(y[:, ~held]))
    unwhiten = torch.linalg.lstsq(scan.y.flatten(1).T, y[:, ~held].flatten(1).T).solution.T
    unseen = cs.NUFFT((side, side), k[held], torch.tensordot(unwhiten, scan.A.maps, 1))
    images = {
        "gridding, coils combined": scan.A.first_guess(scan.y),
        "torchcs": mri.solver(scan.A)(scan.y, scan.A, "auto"),
        "low rank": cs.reconstruct(scan.y, scan.A, "low-rank").x,
    }
    rows = [[name, float(cs.snr(unseen(x), y[:, held], ndim=3))] for name, x in images.items()]
    run.table("radial", ["", "SNR of the held-out spokes in dB"], rows)


def raw_files(run: Experiment) -> None:
    names = [name for name in ("grappa2_1rep.h5", "gre.dat") if run.has(f"mri/{name}")]
    if names and not run.quick:
        images = {name: cs.reconstruct(run.data / "mri" / name, MRI()).x for name in names}
        run.pictures("raw-files", {name: x / x.abs().max() for name, x in images.items()})


PARTS = {
    "scans": table,
    "sweep": sweep,
    "low-rank": low_rank,
    "network": network,
    "speed": speed,
    "no-calibration": no_calibration,
    "cine": cine,
    "radial": radial,
    "raw-files": raw_files,
}

if __name__ == "__main__":
    Experiment("mri", __doc__, PARTS).run(PARTS)
