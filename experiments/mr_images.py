"""Writes complex images with the habits of MRI, made from photographs and volumes, to train on."""

import argparse
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

import torchcs as cs
from torchcs.calibration import centre


def uniform(low: float, high: float) -> float:
    return low + (high - low) * float(torch.rand(()))


def field(shape: torch.Size, knots: int) -> Tensor:
    """Smooth noise of about unit size."""
    values = torch.randn(1, 1, knots, knots)
    return F.interpolate(values, shape, mode="bicubic", align_corners=True)[0, 0]


def curve(x: Tensor, knots: int) -> Tensor:
    """A random smooth function, from 0 to 1, of values from 0 to 1."""
    table = F.interpolate(torch.rand(1, 1, knots), 256, mode="linear", align_corners=True)[0, 0]
    place = 254.99 * x.clamp(0, 1)
    return table[place.long()].lerp(table[place.long() + 1], place.frac())


def resized(x: Tensor, factor: float) -> Tensor:
    """As a scanner would: by cutting k-space, which makes edges ring."""
    shape = [max(round(n * factor), 1) for n in x.shape]
    kspace = cs.Fourier(torch.ones(x.shape)).forward(x)
    return cs.Fourier(torch.ones(shape)).H(centre.resized(kspace, tuple(shape)))


def from_volume(volume: Tensor) -> Tensor:
    """A slice along any axis, at times with other contrast between its tissues."""
    slices = volume.movedim(int(torch.randint(3, ())), 0)
    filled = (slices > 0.1).float().mean((1, 2))
    x = slices[torch.multinomial((filled - 0.15).clamp(min=0), 1)[0]]
    return (8 * x).clamp(max=1) * curve(x, 5) if uniform(0, 1) < 0.5 else x


def from_photograph(x: Tensor) -> Tensor:
    """Darker than a photograph, and often with nothing around it."""
    x = (x - uniform(0, 1) * x.quantile(0.2)).clamp(min=0) ** uniform(0.8, 1.8)
    if uniform(0, 1) < 0.5:
        return x
    down, across = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in x.shape), indexing="ij")
    inside = uniform(0.7, 1.2) - (down**2 + across**2).sqrt() + 0.1 * field(x.shape, 5)
    return x * torch.sigmoid(inside * uniform(60, 200))


def scanned(x: Tensor) -> Tensor:
    """With the coils' shading, and a phase that is smooth in part and in part follows tissue."""
    x = x / x.max().clamp(min=1e-6)
    phase = uniform(0, 1.5) * field(x.shape, 3) + 0.5 * uniform(0, 1) ** 2 * field(x.shape, 10)
    phase = phase + 2.5 * uniform(0, 1) ** 3 * curve(x, 4) * (1 + 0.5 * field(x.shape, 5))
    x = torch.polar(x * (uniform(0, 0.5) * field(x.shape, 3)).exp(), phase)
    x = resized(x, min(max(uniform(0.6, 1.1), 128 / min(x.shape)), 230 / min(x.shape), 1))
    return 0.25 * x / x.abs().square().mean().sqrt().clamp(min=1e-6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path, help="a folder, searched with its subfolders")
    parser.add_argument("volumes", type=Path, nargs="*", help="NIfTI files")
    parser.add_argument("--count", type=int, default=3000)
    parser.add_argument("--output", type=Path, default=Path("data/mr-images"))
    options = parser.parse_args()
    torch.manual_seed(0)
    photographs = sorted(options.photographs.rglob("*.png"))
    volumes = [cs.load(path).float() for path in options.volumes]
    volumes = [v / v.flatten()[::7].quantile(0.9995) for v in volumes]
    options.output.mkdir(parents=True, exist_ok=True)
    for number in range(options.count):
        if volumes and number % 3 == 0:
            x = from_volume(volumes[number // 3 % len(volumes)])
        else:
            x = cs.load(photographs[torch.randint(len(photographs), ())]).float()
            x = from_photograph(x.mean(0) if x.ndim > 2 else x)
        cs.save(options.output / f"{number:05d}.npy", scanned(x))


if __name__ == "__main__":
    main()
