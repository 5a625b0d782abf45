"""Writes simulated, fully sampled scans in fastMRI's layout, from the output of mr_images.py."""

import argparse
from pathlib import Path

import h5py
import torch
from mr_images import field, resized, uniform
from torch import Tensor

import torchcs as cs
from torchcs.training.sensing import random_maps


def scene(x: Tensor, shape: tuple[int, int]) -> Tensor:
    """A part of the image, at some resolution, with the fine grain that tissue has."""
    needed = max(n / m for n, m in zip(shape, x.shape))
    x = resized(x, needed * uniform(1, max(1 / needed, 1)))
    top, left = (int(uniform(0, m - n)) for n, m in zip(shape, x.shape))
    x = x[top : top + shape[0], left : left + shape[1]]
    down, across = torch.meshgrid(*(torch.linspace(-1, 1, n) for n in shape), indexing="ij")
    x = x * torch.sigmoid(25 * (uniform(0.65, 0.85) - down**4 - across**4))  # as a body has an end
    return x * (1 + 0.04 * uniform(0, 1) ** 2 * field(x.shape, int(uniform(30, 100))))


def kspace(x: Tensor, shape: tuple[int, int], coils: int) -> Tensor:
    """What is wider than `shape` folds over. The coils' noise is correlated."""
    images = x * (random_maps(x.shape, coils) if coils > 1 else torch.ones(1, 1, 1))
    columns = (torch.arange(x.shape[1]) - (x.shape[1] - shape[1]) // 2) % shape[1]
    y = cs.Fourier(torch.ones(shape))(images.new_zeros(coils, *shape).index_add(2, columns, images))
    mixing = torch.eye(coils) + uniform(0, 0.3) * torch.randn(coils, coils, dtype=y.dtype)
    noise = torch.tensordot(mixing, torch.randn_like(y), 1)
    isnr = 10 + 35 * uniform(0, 1) ** 1.5 + 6 * (coils == 1)
    return y + noise * y.norm() / noise.norm() * 10 ** (-isnr / 20)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("images", type=Path, help="the folder that mr_images.py wrote")
    parser.add_argument("--files", type=int, default=200, help="each of 8 slices")
    parser.add_argument("--output", type=Path, default=Path("data/mr-scans"))
    options = parser.parse_args()
    torch.manual_seed(0)
    images = iter(sorted(options.images.glob("*.npy")))
    options.output.mkdir(parents=True, exist_ok=True)
    for number in range(options.files):
        shape = int(uniform(96, 129)), int(uniform(88, 121))
        coils = 1 if number % 6 == 0 else int(uniform(3, 9))
        width = round(shape[1] * (uniform(1.1, 1.3) if coils > 4 and number % 3 == 1 else 1))
        scenes = (scene(cs.load(next(images)), (shape[0], width)) for _ in range(8))
        y = torch.stack([kspace(x, shape, coils) for x in scenes])
        with h5py.File(options.output / f"{number:04d}.h5", "w") as file:
            file["kspace"] = y.squeeze(1).numpy()
            file["reconstruction_rss"] = cs.Fourier(torch.ones(shape)).H(y).norm(dim=1).numpy()


if __name__ == "__main__":
    main()
