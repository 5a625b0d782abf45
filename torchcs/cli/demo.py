"""Measure a photograph with a fraction of its pixel count, and reconstruct it with SARA.

examples:
  torchcs demo
  torchcs demo --image holiday.jpg --ratio 0.1 -o holiday-demo.png
"""

import time
from pathlib import Path

import torchcs as cs

from ..batches.streaming import best_device
from .options import Parser, as_image


def run(arguments: list[str]) -> None:
    parser = Parser("demo", __doc__)
    parser.add_argument("--image", type=str | None, help="your own, grey or colour, of any size")
    parser.add_argument("--ratio", type=float, default=0.2, help="measurements over pixels")
    parser.add_argument("--isnr", type=float, default=40.0, help="the input SNR in dB")
    parser.add_argument("-o", "--output", type=str, default="demo.png", help="the picture to write")
    options = parser.parse_args(arguments)
    if options.image and Path(options.image).resolve() == Path(options.output).resolve():
        raise ValueError(
            f"{options.output}: is the input, and would be replaced; choose another output"
        )

    x = as_image(cs.load(options.image)) if options.image else cs.phantoms.photograph("camera")
    if x.ndim < 2:
        raise ValueError(f"{options.image}: an image needs 2 axes, got shape {tuple(x.shape)}")
    x = x.to(best_device())
    A = cs.SpreadSpectrum(x.shape[-2:], options.ratio, seed=0).to(x.device)
    y, sigma = cs.simulate(A, x, isnr=options.isnr, seed=0)
    print(
        f"{A.measurements:,} measurements of {x.shape[-2]} x {x.shape[-1]} pixels. "
        "The first run compiles kernels."
    )

    domain = "complex" if x.is_complex() else "real" if x.min() < 0 else "nonnegative"
    start = time.perf_counter()
    result = cs.SARA(domain=domain)(y, A, sigma, progress=True)
    seconds = time.perf_counter() - start
    back = A.H(y) if x.is_complex() else A.H(y).real
    scores = [float(cs.snr(image, x, ndim=x.ndim)) for image in (back, result)]
    print(f"SNR: back-projection {scores[0]:.1f} dB, SARA {scores[1]:.1f} dB ({seconds:.1f} s)")
    titles = "original", f"back-projection, {scores[0]:.1f} dB", f"SARA, {scores[1]:.1f} dB"
    cs.plot.save(options.output, cs.plot.compare(dict(zip(titles, (x, back, result)))))
    print(f"Saved {options.output}")
