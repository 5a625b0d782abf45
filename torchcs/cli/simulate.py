"""Measure images, and write each as a measurement file with its operator and noise level.

examples:
  torchcs simulate photo.png --ratio 0.2 --isnr 30 -o photo.tcs
  torchcs simulate slices/ --sensing mri --lines 40 --isnr 40 -o scans/
  torchcs simulate bands/ --sensing cassi --step 2 -o snapshot.tcs
"""

from pathlib import Path

import torchcs as cs

from .._files import naming
from ..batches.plan import expanded, pair_up
from ..io.measurements import ENDING, Measurements, write_with_header
from ..io.recording import Recording
from . import sensing
from .messages import say
from .options import Parser, add_noise_options


def run(arguments: list[str]) -> int:
    parser = Parser("simulate", __doc__, config=True)
    parser.add_argument(
        "images",
        type=str,
        nargs="+",
        help="files or folders; for cassi and video a folder is one stack",
    )
    parser.add_argument(
        "-o", "--output", type=str, required=True, help=f"a folder, or NAME{ENDING} for one image"
    )
    parser.add_argument("--key", type=str | None, help="which array, in files that hold several")
    add_noise_options(parser)
    sensing.add_options(parser, "spread-spectrum")
    options = parser.parse_args(arguments)

    instrument, failures = sensing.instrument(options, simulated=True), 0
    protected, cubes = sensing.files_of(instrument), instrument._stacks
    sources = list(map(Path, options.images)) if cubes else expanded(options.images)
    pairs = pair_up(sources, options.output, ENDING, protected)
    for place, (source, target) in enumerate(pairs.items()):
        try:
            image = Recording(source, options.key)
            x = instrument._signal(image)
            A = instrument._shared(x.shape)
            y, sigma = cs.simulate(A, x, options.isnr, options.sigma, (options.seed or 0) + place)
            domain = "complex" if x.is_complex() else "real"
            write_with_header(target, Measurements(y, A, sigma, domain), image.header)
            print(f"{source} -> {target}")
        except (ValueError, TypeError, OSError) as error:
            failures += 1
            say("error", naming(source, error))
    return int(failures > 0)
