"""Copies a folder of photographs, and adds some in which a region has a repeating pattern.

Low rank recovers such patterns far better than a small network. One that refines its result and
has seen few of them learns to smooth them away.
"""

import argparse
import math
from pathlib import Path

import torch
from mr_images import field, uniform
from torch import Tensor

import torchcs as cs
from torchcs.io.arrays import files_in, luminance


def patterned(x: Tensor) -> Tensor:
    """Stripes or a weave, bent a little, as on cloth, walls or skin."""
    down, across = torch.meshgrid(*map(torch.arange, x.shape), indexing="ij")
    pattern, bend = torch.zeros_like(x), uniform(0, 4) * field(x.shape, 4)
    for _ in range(1 + (uniform(0, 1) < 0.4)):
        angle, period = uniform(0, math.pi), 2.6 * 6 ** uniform(0, 1)
        phase = 2 * math.pi * (down * math.cos(angle) + across * math.sin(angle) + bend) / period
        pattern += (uniform(0.3, 2) * phase.sin()).tanh()
    region = torch.sigmoid(20 * (field(x.shape, 3) + uniform(-0.3, 1)))
    smooth = torch.nn.functional.avg_pool2d(x[None], 7, 1, 3, count_include_pad=False)[0]
    cloth = smooth * (1 + uniform(0.1, 0.6) * pattern) + uniform(0, 0.015) * torch.randn_like(x)
    return torch.lerp(x, cloth, region).clamp(0, 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("photographs", type=Path)
    parser.add_argument("--output", type=Path, default=Path("data/textures"))
    options = parser.parse_args()
    torch.manual_seed(0)
    for number, file in enumerate(files_in(options.photographs, recursive=True)):
        x = luminance(x) if (x := cs.load(file)).ndim == 3 else x
        cs.save(options.output / f"{number:04d}.png", patterned(x) if number % 4 == 0 else x)


if __name__ == "__main__":
    main()
