"""Reconstruct the same simulations on the CPU and on a GPU; compare the images and the times.

examples:
  torchcs check
  torchcs check --device cuda:1 --side 256 --count 16 --only sara coils

The exit status is 1 if any pair of images differs by more than rounding explains.
"""

from ..agreement import outcomes
from .options import Parser

_LINE = "{:11} {:>8} {:>8} {:>11} {:>8} {:>8} {:>8}  {}"


def run(arguments: list[str]) -> int:
    parser = Parser("check", __doc__)
    parser.add_argument("--device", type=str | None, help="by default CUDA")
    parser.add_argument("--side", type=int, default=128, help="of the images, in pixels")
    parser.add_argument("--count", type=int, default=8, help="images in a batch")
    parser.add_argument("--only", type=str, nargs="*", default=[], help="the cases to run")
    options = parser.parse_args(arguments)
    agreed: list[bool] = []
    for found in outcomes(options.device, options.side, options.count, options.only):
        if not agreed:
            names = "CPU, dB", "GPU, dB", "difference", "CPU, s", "GPU, s", "speed-up"
            print(_LINE.format("", *names, ""))
        cpu, gpu = found.seconds
        cells = *(f"{s:.2f}" for s in found.scores), f"{found.difference:.0e}"
        times = f"{cpu:.3f}", f"{gpu:.3f}", f"{cpu / gpu:.1f}"
        verdict = "agree" if found.agrees else "DIFFER"
        print(_LINE.format(found.name, *cells, *times, verdict), flush=True)
        agreed.append(found.agrees)
    return int(not all(agreed))
