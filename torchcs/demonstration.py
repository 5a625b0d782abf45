"""The demonstration: a photograph, measured and reconstructed."""

import time
from pathlib import Path

from . import phantoms, plot
from .engine.batching import best_device
from .io.recording import Recording
from .metrics import snr
from .operators.sensing.fourier import SpreadSpectrum
from .simulation import simulate
from .solvers.sara import SARA


def demonstrate(image: str | None, ratio: float, isnr: float, output: str) -> None:
    if image and Path(image).resolve() == Path(output).resolve():
        raise ValueError(f"{output}: is the input, and would be replaced; choose another output")

    x = Recording(image).data if image else phantoms.photograph("camera")
    if x.ndim < 2:
        raise ValueError(f"{image}: an image needs 2 axes, got shape {tuple(x.shape)}")
    x = x.to(best_device())
    A = SpreadSpectrum(x.shape[-2:], ratio, seed=0).to(x.device)
    y, sigma = simulate(A, x, isnr=isnr, seed=0)
    size = f"{x.shape[-2]} x {x.shape[-1]} pixels"
    print(f"{A.measurements:,} measurements of {size}. The first run compiles kernels.")

    domain = "complex" if x.is_complex() else "real" if x.min() < 0 else "nonnegative"
    start = time.perf_counter()
    result = SARA(domain=domain)(y, A, sigma, progress=True)
    seconds = time.perf_counter() - start
    back = A.H(y) if x.is_complex() else A.H(y).real
    scores = [float(snr(z, x, ndim=x.ndim)) for z in (back, result)]
    print(f"SNR: back-projection {scores[0]:.1f} dB, SARA {scores[1]:.1f} dB ({seconds:.1f} s)")
    titles = "original", f"back-projection, {scores[0]:.1f} dB", f"SARA, {scores[1]:.1f} dB"
    plot.save(output, plot.compare(dict(zip(titles, (x, back, result)))))
    print(f"Saved {output}")
