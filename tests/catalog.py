"""Every operator and solver. One line here puts a new one under all the contract tests."""

import torch

import torchcs as cs
from torchcs.operators.weighted import Weighted


def noise(*shape, dtype=torch.complex128, seed=0):
    return torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(seed))


def real(*shape, seed=0):
    return noise(*shape, dtype=torch.float64, seed=seed)


def half(shape, seed=0):
    mask = real(*shape, seed=seed) > 0
    mask[..., shape[-2] // 2, shape[-1] // 2] = True
    return mask


def size(shape):
    return shape[0] * shape[1]


def points(shape):
    return real(size(shape) // 2 + 1, 2).mul(0.2).clamp(-0.5, 0.5)


# Each takes an image's shape. Complex masks, maps and matrices expose a missing conjugate.
SENSING = {
    "fourier": lambda s: cs.Fourier(half(s) * noise(*s)),
    "fourier-uncentred": lambda s: cs.Fourier(half(s), centered=False),
    "spread-spectrum": lambda s: cs.SpreadSpectrum(s, 0.6),
    "scrambled": lambda s: cs.Scrambled(s, 0.6),
    "hadamard": lambda s: cs.Scrambled(s, 0.6, transform="hadamard"),
    "gaussian": lambda s: cs.Gaussian(s, 0.6),
    "matrix": lambda s: cs.Matrix(noise(size(s) // 2 + 1, size(s)), s),
    "block": lambda s: cs.Block(s, noise(5, 9)),
    "inpainting": lambda s: cs.Inpainting(half(s) * noise(*s)),
    "cassi": lambda s: cs.CASSI(noise(*s), bands=3, step=2),
    "sense": lambda s: cs.SENSE(half(s) * noise(*s), noise(3, *s, seed=1)),
    "sense-3d": lambda s: cs.SENSE(half((2, *s)), noise(3, 2, *s), ndim=3, centered=False),
    "sense-sets": lambda s: cs.SENSE(half(s), noise(2, 3, *s), sets=True),
    "nufft": lambda s: cs.NUFFT(s, points(s)),
    "nufft-coils": lambda s: cs.NUFFT(s, points(s), noise(2, *s)),
    "series": lambda s: cs.Joint(cs.SENSE(half((3, *s)), noise(1, 2, 2, *s), sets=True), 3),
    "radon": lambda s: cs.Radon(s, torch.tensor([3.0, 41.0, 100.0, 163.0]).double()),
    "radon-circle": lambda s: cs.Radon(s, torch.tensor([17.0, 71.0]).double(), circle=True),
    "radon-shifted": lambda s: cs.Radon(
        s, 20 + 45 * torch.arange(4).double(), False, s[0] * 0.7, s[0] + 5
    ),
    "weighted": lambda s: Weighted(cs.Fourier(half(s)), real(*s).abs()),
    "cassi-per-band": lambda s: cs.CASSI(noise(3, *s), bands=3, step=2, per_band=True),
    "blur": lambda s: cs.Blur(s, noise(3, 4)),
    "blur-real": lambda s: cs.Blur(s, real(2, 3)),
    "product": lambda s: cs.Fourier(half(s)) @ cs.Wavelet("db2").H,
    "sum": lambda s: cs.Blur(s, noise(3, 3)) - cs.Inpainting(half(s)),
    "scaled": lambda s: (2 - 1j) * cs.Fourier(half(s)),
    "stack": lambda s: cs.stack([cs.Fourier(half(s)), cs.Scrambled(s, 0.6)]),
}
ANALYSIS = {
    "wavelet": lambda s: cs.Wavelet(),
    "wavelet-1d": lambda s: cs.Wavelet("sym4", ndim=1),
    "wavelet-learned": lambda s: cs.Wavelet("db2", levels=2, learn=True).double(),
    "dictionary": lambda s: cs.WaveletDictionary(("db1", "db3"), levels=2, dirac=True),
    "undecimated": lambda s: cs.UndecimatedWavelet("db2", levels=2),
    "cosines": lambda s: cs.LocalCosine((3, 4)),
    "gradient": lambda s: cs.Gradient(),
    "gradient-border": lambda s: cs.Gradient(periodic=False),
    "laplacian": lambda s: cs.Laplacian(),
    "curvelet": lambda s: cs.Curvelet(),
    "identity": lambda s: cs.Identity(),
    "analysis-stack": lambda s: cs.stack([cs.Wavelet("haar"), cs.Gradient()]),
    "gram": lambda s: cs.Gradient().gram,
}
OPERATORS = {**SENSING, **ANALYSIS}


def make(name, shape=(5, 6)):
    """The operator, and the shape of its input."""
    A = OPERATORS[name](shape)
    return A, A.ishape or shape


def dense(A, shape, dtype=torch.complex128):
    n = torch.Size(shape).numel()
    return A(torch.eye(n, dtype=dtype).view(n, *shape)).reshape(n, -1).T.detach()


def smooth(x):
    return (x + x.roll(1, -1) + x.roll(-1, -1) + x.roll(1, -2) + x.roll(-1, -2)) / 5


def small_groups():
    return cs.Nonlocal(block=4, stride=2, group=4, radius=3, steps=12)


SMALL_DICTIONARY = {"names": ("db1", "db2"), "levels": 2}

# Each takes the factor by which the data are scaled, for its radii, and the base class's options.
SOLVERS = {
    "basis-pursuit": lambda c=1, **o: cs.BasisPursuit(cs.Wavelet("haar", 2), **o),
    "tv": lambda c=1, **o: cs.BasisPursuit(cs.Gradient(), isotropic=True, **o),
    "sara": lambda c=1, **o: cs.SARA(cs.WaveletDictionary(**SMALL_DICTIONARY), **o),
    "fista": lambda c=1, **o: cs.FISTA(**o),
    "laplace": lambda c=1, **o: cs.ADMM(cs.Laplace(), **o),
    "tikhonov": lambda c=1, **o: cs.ADMM(cs.Tikhonov(), cs.Laplacian(), **o),
    "student": lambda c=1, **o: cs.ADMM(cs.Student(), warmup=10, **o),
    "table": lambda c=1, **o: cs.ADMM(cs.Potential(torch.sqrt), warmup=10, **o),
    "denoiser": lambda c=1, **o: cs.ADMM(cs.Denoiser(smooth, steps=20), **o),
    "nonlocal": lambda c=1, **o: cs.ADMM(small_groups(), **o),
    "gap": lambda c=1, **o: cs.GAP(dense=False, **o),
    "gap-dense": lambda c=1, **o: cs.GAP(dense=True, **o),
    "gap-soft": lambda c=1, **o: cs.GAP(soft=True, dense=False, **o),
    "lasso": lambda c=1, **o: cs.Lasso(cs.L1Ball(30.0 * c), cs.Wavelet("haar", 2), **o),
    "clash": lambda c=1, **o: cs.NormedPursuit(
        24, cs.L1Ball(30.0 * c), basis=cs.Wavelet("haar", 2), inner=10, **o
    ),
    "tv-pursuit": lambda c=1, **o: cs.NormedPursuit(
        40, cs.TVBall(22.0 * c), basis=cs.Wavelet("haar", 2), inner=10, **o
    ),
    "iht": lambda c=1, **o: cs.IHT(24, cs.Wavelet("haar", 2), **o),
    "rcos": lambda c=1, **o: cs.RCoS(small_groups(), steps=12, warmup=10, **o),
    "low-rank": lambda c=1, **o: cs.RCoS(cs.LowRank(2), steps=12, warmup=10, **o),
}


def picture(n=12, seed=0):
    """Two flat patches on a background, with a faint texture that breaks ties."""
    x = torch.full((n, n), 0.2, dtype=torch.float64)
    x[n // 6 : n // 2, n // 3 : 5 * n // 6] = 1.0
    x[2 * n // 3 :, : n // 3] = 0.6
    return x + 0.01 * real(n, n, seed=seed)
