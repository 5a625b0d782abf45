"""Snapshot cameras at their defaults: a spectral cube, a real spectral snapshot, and video."""

import timeit
from collections.abc import Callable

import torch
import torch.nn.functional as F
from common import Experiment, in_colour, spectral_cube
from skimage.restoration import denoise_tv_chambolle
from torch import Tensor

import torchcs as cs
from torchcs.instruments import Spectral, Video


def timed(call: Callable[[], Tensor]) -> tuple[Tensor, float]:
    start = timeit.default_timer()
    return call(), timeit.default_timer() - start


def score(x: Tensor, truth: Tensor) -> float:
    """The mean PSNR of the bands or frames."""
    return float(cs.psnr(x.clamp(0, 1), truth).mean())


def toys(run: Experiment) -> tuple[Tensor, Tensor]:
    """A strip of the CAVE toys, from 450 to 650 nm in 28 bands, and its mask."""
    if not run.has("cassi/cave_stuffed_toys") or run.quick:
        return spectral_cube(4, 16), cs.masks.random((16, 16), 0.5, 0)
    cube = F.avg_pool2d(cs.load(run.data / "cassi/cave_stuffed_toys").float(), 2)[5:26]
    cube = F.interpolate(cube.permute(1, 2, 0), 28, mode="linear", align_corners=True)
    mask = cs.load(run.data / "cassi/mask_256.mat").float()
    return cube.permute(2, 0, 1)[:, 110:174], mask[110:174]


def strip(run: Experiment) -> None:
    cube, mask = toys(run)
    camera = Spectral(mask, step=2)
    y, rows, images = camera.operator(cube.shape)(cube), [], {"truth": in_colour(cube)}
    noisy, _ = cs.simulate(camera.operator(cube.shape), cube, isnr=30, seed=0)
    for name, solver in (("band-tv", "band-tv"), ("default", None)):
        x, seconds = timed(lambda solver=solver: cs.reconstruct(y, camera, solver).x)
        second = x if run.quick else cs.reconstruct(noisy, camera, solver).x
        rows.append([name, score(x, cube), score(second, cube), seconds])
        images[name] = in_colour(x)
    run.table("strip", ["PSNR", "no noise", "30 dB", "seconds"], rows)
    run.pictures("strip", images, size=5)


def real(run: Experiment) -> None:
    if run.quick or not run.has("cassi/scene1.mat"):
        return
    y, mask = (cs.load(run.data / f"cassi/{name}.mat") for name in ("scene1", "mask"))
    rows, images = [], {}
    plain = y, cs.CASSI(mask.float(), 28, 2), "band-tv"
    for name, arguments in (("band-tv", plain), ("default", (y, Spectral(mask, step=2)))):
        x, seconds = timed(lambda arguments=arguments: cs.reconstruct(*arguments).x)
        rows.append([name, seconds])
        for view, image in (("colour", in_colour(x)), ("middle band", x[len(x) // 2])):
            images[f"{name}, {view}"] = image / image.flatten()[::7].quantile(0.999)
    run.table("real", ["", "seconds"], rows)
    run.pictures("real", images, peak=1, size=4.5)


def gap_tv(y: Tensor, mask: Tensor) -> Tensor:
    """Yuan (2016), with the field's usual settings: 40 steps, each with 5 of Chambolle's."""
    exposure, frames = mask.square().sum(0).clamp(min=1), []
    for snapshot in y:
        x, asked = mask * snapshot, snapshot
        for _ in range(40):
            seen = (mask * x).sum(0)
            asked = asked + snapshot - seen
            x = (x + mask * (asked - seen) / exposure).numpy()
            x = torch.from_numpy(denoise_tv_chambolle(x, 0.3, max_num_iter=5, channel_axis=0))
        frames.append(x)
    return torch.cat(frames)


def scene(run: Experiment, name: str) -> tuple[Tensor, Tensor]:
    """Frames and masks, both first."""
    if run.quick or not run.has(f"video/{name}_cacti.mat"):
        x = cs.phantoms.photograph("camera", 20)
        return torch.stack([x[t : t + 16, :16] for t in range(4)]), cs.masks.random(
            (4, 16, 16), 0.5, 0
        ).float()
    frames, mask = (cs.load(run.data / f"video/{name}_cacti.mat", k) for k in ("orig", "mask"))
    return frames.float().movedim(2, 0) / 255, mask.float().movedim(2, 0)


def video(run: Experiment) -> None:
    rows = []
    for name in run.pick(["traffic", "runner8"], ["traffic"]):
        truth, mask = scene(run, name)
        y = (truth.unflatten(0, (-1, len(mask))) * mask).sum(1)
        plain, quick = timed(lambda y=y, mask=mask: gap_tv(y, mask))
        ours, seconds = timed(lambda y=y, mask=mask: cs.reconstruct(y, Video(mask)).x)
        rows.append(
            [name, len(y), score(plain, truth), score(ours, truth), seconds / quick, seconds]
        )
        run.pictures(name, {"truth": truth[3], "GAP-TV": plain[3], "default": ours[3]}, size=4)
    header = ["PSNR", "snapshots", "GAP-TV", "default", "time over GAP-TV's", "seconds"]
    run.table("video", header, rows)


PARTS = {"strip": strip, "real": real, "video": video}

if __name__ == "__main__":
    Experiment("snapshots", __doc__, PARTS).run(PARTS)
