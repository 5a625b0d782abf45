"""One small scan for each instrument. A line here puts an instrument under the whole contract."""

import functools
from typing import NamedTuple

import torch

import torchcs as cs
from torchcs.instruments import kinds

X = cs.phantoms.photograph("camera", 32)
HEAD = cs.phantoms.shepp_logan(32)
CUBE = torch.stack([X, 0.8 * X + 0.1, 0.6 * X + 0.2])
FILM = torch.stack([X.roll(t, 1) for t in range(4)])


def _drawn(*shape):
    return torch.rand(shape, generator=torch.Generator().manual_seed(1))


class Case(NamedTuple):
    sensing: str
    x: torch.Tensor
    options: dict = {}  # noqa: RUF012
    simulated: dict = {}  # noqa: RUF012
    fitted: bool = False  # whether the image is known only up to its phase and gain

    def instrument(self, **changes):
        return kinds.from_flags(self.sensing, self.options | changes)

    def operator(self):
        if self.sensing == "radio":
            return cs.NUFFT(self.x.shape, _BASELINES)
        options = {k: v for k, v in self.options.items() if k != "shape"} | self.simulated
        return kinds.from_flags(self.sensing, options).operator(self.x.shape)

    def flags(self):
        words = ["--sensing", self.sensing]
        for name, value in self.options.items():
            if isinstance(value, torch.Tensor):
                cs.save(f"{name}.npy", value)
                value = f"{name}.npy"
            values = value if isinstance(value, tuple) else [value]
            words += [f"--{name.replace('_', '-')}", *map(str, values)]
        return words

    def score(self, x):
        x = x.abs() if x.is_complex() else x
        gain = (x * self.x).sum() / (x * x).sum() if self.fitted else 1
        return float(cs.snr(gain * x, self.x, ndim=self.x.ndim))


_LINES = cs.masks.cartesian((32, 32), 0.6, 0, center=12)
_SPOKES = cs.masks.radial_trajectory(64, 20)
_BASELINES = 0.8 * _drawn(150, 2) - 0.4
SKY = cs.phantoms.shepp_logan(16)
CASES = {
    "random": Case("scrambled", X, {"shape": (32, 32), "ratio": 0.4}),
    "matrix": Case("matrix", X[::2, ::2], {"matrix": _drawn(100, 256) - 0.5}),
    "block": Case("block", X, {"matrix": _drawn(24, 64) - 0.5}),
    "one coil": Case("mri", HEAD, {}, {"mask": _LINES}),
    "coils": Case("mri", HEAD, {}, {"mask": _LINES, "coils": 4}, fitted=True),
    "radial": Case("mri", HEAD, {"trajectory": _SPOKES, "shape": (32, 32)}),
    "cassi": Case("cassi", CUBE, {"mask": _drawn(32, 32).round(), "step": 2}),
    "video": Case("video", FILM, {"mask": _drawn(4, 32, 32).round()}),
    "radon": Case("radon", HEAD, {}, {"angles": 14}),
    "radio": Case("radio", SKY, {"shape": (16, 16), "pixel_size": "1rad"}),
    "blur": Case("blur", X, {"kernel": torch.ones(3, 3) / 9}),
    "inpainting": Case("inpainting", X, {}, {"ratio": 0.6}),
}


@functools.cache
def simulated(name, isnr=35):
    return cs.simulate(CASES[name].operator(), CASES[name].x, isnr=isnr, seed=0)


def measured(name, isnr=35, unit=1):
    """As the instrument's users have it."""
    y, sigma = simulated(name, isnr)
    if name != "radio":
        return unit * y
    uv, values = _BASELINES.flip(1) * torch.tensor([1, -1]), torch.view_as_real(16 * unit * y)
    return torch.cat([uv, values, (2 / (16 * unit * sigma) ** 2).expand(len(y), 1)], 1)


@functools.cache
def solved(name):
    return cs.reconstruct(measured(name).numpy(), CASES[name].instrument())
