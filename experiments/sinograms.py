"""The tooth from 23 of its views, and its score on 23 others."""

import functools
from pathlib import Path

from torch import Tensor

import torchcs as cs

CENTER, SIDE = 147.8, 226  # of the binned detector, and of the image that it implies


@functools.cache
def frames(data: Path) -> tuple[Tensor, ...]:
    """The angles; then projections, flats and darks of the first row, binned by 2."""
    load = functools.partial(cs.load, data / "tomography/tooth.h5")
    rows = (load(f"exchange/{key}")[:, 0] for key in ("data", "data_white", "data_dark"))
    return load("exchange/theta").float(), *(row.unflatten(1, (-1, 2)).mean(2) for row in rows)


def views(data: Path, first: int) -> tuple[Tensor, cs.Radon]:
    """Every eighth view's line integrals, and their projector."""
    degrees, counts, flats, darks = frames(data)
    through = (counts - darks.mean(0)) / (flats.mean(0) - darks.mean(0))
    A = cs.Radon((SIDE, SIDE), degrees[first::8], center=CENTER)
    return -through[first::8].log().T, A


def ours(data: Path) -> Tensor:
    degrees, counts, flats, darks = frames(data)
    scanner = cs.instruments.Tomography(degrees[::8], flats=flats, darks=darks)
    return cs.reconstruct(counts[::8], scanner).x


def held_out_score(data: Path, x: Tensor) -> float:
    """The SNR of the views halfway between, over the 200 detectors around the axis."""
    y, A = views(data, 4)
    middle = slice(round(CENTER) - 100, round(CENTER) + 100)
    return float(cs.snr(A(x)[middle], y[middle]))
