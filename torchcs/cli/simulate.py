"""Measure images, and write each as a measurement file with its operator and noise level.

examples:
  torchcs simulate photo.png --ratio 0.2 --isnr 30 -o photo.tcs
  torchcs simulate slices/ --sensing mri --lines 40 --isnr 40 -o scans/
  torchcs simulate bands/ --sensing cassi --step 2 -o snapshot.tcs
"""

import sys

import torchcs as cs

from ..batches.plan import pair_up
from ..io.measurements import ENDING
from . import sensing, sensing_options
from .options import Parser, add_noise_options, as_image


def run(arguments: list[str]) -> int:
    parser = Parser("simulate", __doc__, config=True)
    parser.add_argument(
        "images", type=str, nargs="+", help="files or folders; for cassi a folder is one cube"
    )
    parser.add_argument(
        "-o", "--output", type=str, required=True, help=f"a folder, or NAME{ENDING} for one image"
    )
    parser.add_argument("--key", type=str | None, help="which array, in files that hold several")
    add_noise_options(parser)
    sensing_options.add_options(parser, "spread-spectrum")
    options = parser.parse_args(arguments)

    pairs = pair_up(
        options.images,
        options.output,
        ENDING,
        sensing_options.files_of(options),
        options.sensing != "cassi",
    )
    operators, failures = sensing.Sensing(options), 0
    for place, (source, target) in enumerate(pairs.items()):
        try:
            x = as_image(cs.load(source, options.key))
            A = operators.for_image(tuple(x.shape))
            y, sigma = cs.simulate(A, x, options.isnr, options.sigma, options.seed + place)
            cs.save_measurements(target, y, A, sigma, "complex" if x.is_complex() else "real")
            print(f"{source} -> {target}")
        except (ValueError, TypeError, OSError) as error:
            failures += 1
            reason = str(error) if str(error).startswith(str(source)) else f"{source}: {error}"
            print(f"torchcs: error: {reason}", file=sys.stderr)
    return int(failures > 0)
