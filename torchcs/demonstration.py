"""The demonstration: a photograph and a multi-coil scan, measured and reconstructed."""

import sys
import time
from pathlib import Path

from torch import Tensor

from . import masks, phantoms, plot
from .engine.batching import best_device
from .instruments import MRI
from .instruments.reconstruction import reconstruct
from .io.recording import Recording
from .metrics import snr
from .operators.sensing.fourier import Fourier, SpreadSpectrum
from .operators.sensing.sense import SENSE
from .simulation import simulate
from .solvers.sara import SARA


def demonstrate(image: str | None, ratio: float, isnr: float, output: str) -> None:
    if image and Path(image).resolve() == Path(output).resolve():
        raise ValueError(f"{output}: is the input, and would be replaced; choose another output")

    x = Recording(image).data if image else phantoms.photograph("camera")
    if x.ndim < 2:
        raise ValueError(f"{image}: an image needs 2 axes, got shape {tuple(x.shape)}")
    print("The first run waits while kernels are compiled for this processor; later ones do not.")
    panels = _photograph(x, ratio, isnr) | ({} if image else _scan())
    plot.save(output, plot.compare(panels, 3))
    print(f"Saved {output}")


def _photograph(x: Tensor, ratio: float, isnr: float) -> dict[str, Tensor]:
    x = x.to(best_device())
    A = SpreadSpectrum(x.shape[-2:], ratio, seed=0).to(x.device)
    y, sigma = simulate(A, x, isnr=isnr, seed=0)
    print(f"{A.measurements:,} measurements of {x.shape[-2]} x {x.shape[-1]} pixels")

    domain = "complex" if x.is_complex() else "real" if x.min() < 0 else "nonnegative"
    start = time.perf_counter()
    result = SARA(domain=domain)(y, A, sigma, progress=sys.stderr.isatty())
    back = A.H(y) if x.is_complex() else A.H(y).real
    return {"original": x} | _scored({"back-projection": back, "SARA": result}, x, start)


def _scan() -> dict[str, Tensor]:
    """The one call gets k-space and nothing else."""
    x = phantoms.mri_slice()
    lines = masks.cartesian(x.shape, 0.25, seed=0, center=24)
    kspace, _ = simulate(SENSE(lines, phantoms.coil_maps(x.shape, 8)), x, isnr=30, seed=0)
    print("\nA quarter of the lines of 8 simulated coils: cs.reconstruct(kspace, MRI())")
    start = time.perf_counter()
    result = reconstruct(kspace, MRI())
    print(*(f"  {note}" for note in result.notes), sep="\n")
    images = {"zero-filled": Fourier(lines).H(kspace).norm(dim=0), "MRI()": result.x.abs()}
    return {"MR image": x} | _scored(images, x, start)


def _scored(images: dict[str, Tensor], x: Tensor, start: float) -> dict[str, Tensor]:
    seconds = time.perf_counter() - start
    scores = {name: float(snr(image, x, ndim=x.ndim)) for name, image in images.items()}
    print(
        "SNR:", ", ".join(f"{name} {s:.1f} dB" for name, s in scores.items()), f"({seconds:.1f} s)"
    )
    return {f"{name}, {scores[name]:.1f} dB": image for name, image in images.items()}
