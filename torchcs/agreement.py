"""Whether a device gives the CPU's images, and how much sooner."""

import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from . import masks, phantoms
from .engine.batching import best_device
from .instruments import MRI, Spectral, Tomography, Video
from .instruments.reconstruction import reconstruct
from .io.models import pretrained
from .metrics import snr
from .operators.sensing.fourier import Fourier
from .operators.sensing.scrambled import Scrambled
from .operators.sensing.sense import SENSE
from .simulation import simulate

_SAME = 0.3  # dB. Rounding changes which blocks match and when a solve stops, and so the image.


class Case(NamedTuple):
    x: Tensor
    A: Any  # what measures it
    instrument: Any = None  # what reconstructs it, if not `A`; it then finds the noise level too
    solver: Any = None


class Outcome(NamedTuple):
    name: str
    scores: tuple[float, float]  # SNR in dB, on the CPU and on the device
    seconds: tuple[float, float]
    difference: float  # between the two results, over the size of the CPU's

    @property
    def agrees(self) -> bool:
        closer_than_the_truth = self.difference < max(10 ** (-self.scores[0] / 20), 1e-4)
        return closer_than_the_truth and abs(self.scores[0] - self.scores[1]) < _SAME


def cases(side: int, count: int) -> dict[str, Callable[[], Case]]:
    """Batches of `count` images, for the kinds of operator and of solver."""
    shape, photo = (side, side), phantoms.photograph("camera", side)
    x = torch.stack([photo.roll(3 * i, 1) for i in range(count)])
    heads = phantoms.shepp_logan(side).expand(count, -1, -1)
    lines = [masks.cartesian(shape, 0.5, i, center=min(24, side // 2)) for i in range(count)]
    maps, spokes = phantoms.coil_maps(shape, 8), masks.radial_trajectory(2 * side, side // 4)
    one_coil = Fourier(masks.variable_density(shape, 0.25, seed=0))
    codes = masks.random((8, *shape), 0.5, seed=0).float()
    film = torch.stack([photo.roll(t, 1) for t in range(8)])

    def through(instrument: Any, x: Tensor, axes: int, **more: Any) -> Case:
        return Case(x, instrument.operator(x.shape[-axes:]), instrument, **more)

    named = {
        name: lambda name=name: Case(x, one_coil, solver=name)
        for name in ("sara", "tv", "admm", "fista", "rcos")
    }
    return named | {
        "low-rank": lambda: Case(x, Scrambled(shape, 0.25, seed=0), solver="low-rank"),
        "network": lambda: Case(x, one_coil, solver=pretrained("fourier", domain="real")),
        "coils": lambda: Case(heads, SENSE(torch.stack(lines), maps), MRI(coil_axis=1)),
        "radial": lambda: through(MRI(trajectory=spokes, shape=shape), heads[0], 2),
        "tomography": lambda: through(Tomography(angles=side // 4), heads, 2),
        "spectral": lambda: through(Spectral(mask=codes[0], step=1), film[:1] * _ramp(8), 3),
        "video": lambda: through(Video(mask=codes), film, 3),
    }  # type: ignore[operator]


def _ramp(bands: int) -> Tensor:
    return torch.linspace(0.5, 1, bands).view(-1, 1, 1)


def compared(name: str, case: Case, device: torch.device) -> Outcome:
    y, sigma = simulate(case.A, case.x, isnr=35, seed=0)
    options: Any = {} if case.instrument else {"sigma": sigma}
    images, seconds = [], []
    for where in ("cpu", device):
        for _ in range(2):  # the first call compiles kernels and makes plans
            start = time.perf_counter()
            x = reconstruct(y, case.instrument or case.A, case.solver, where, **options).x
        seconds.append(time.perf_counter() - start)
        images.append(x)
    truth, sizes = case.x.abs(), [x.abs() for x in images]
    scores = [float(snr(x * (x * truth).sum() / (x * x).sum(), truth, ndim=x.ndim)) for x in sizes]
    difference = float((images[1] - images[0]).norm() / images[0].norm())
    return Outcome(name, (scores[0], scores[1]), (seconds[0], seconds[1]), difference)


def outcomes(device: str | None, side: int, count: int, only: list[str]) -> Iterator[Outcome]:
    if (chosen := best_device(device)).type == "cpu":
        raise ValueError("there is no GPU to compare with the CPU; name one with `device`")
    known = cases(side, count)
    if unknown := [name for name in only if name not in known]:
        raise ValueError(f"`only` takes {', '.join(known)}; got {unknown[0]!r}")
    for name in only or known:
        with warnings.catch_warnings(action="ignore"):
            outcome = compared(name, known[name](), chosen)
        yield outcome
