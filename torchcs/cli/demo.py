"""Reconstruct a photograph from few measurements; without --image, also a multi-coil MRI scan.

examples:
  torchcs demo
  torchcs demo --image holiday.jpg --ratio 0.1 -o holiday-demo.png
"""

from ..demonstration import demonstrate
from .options import Parser


def run(arguments: list[str]) -> None:
    parser = Parser("demo", __doc__)
    parser.add_argument("--image", type=str | None, help="your own, grey or colour, of any size")
    parser.add_argument("--ratio", type=float, default=0.2, help="measurements over pixels")
    parser.add_argument("--isnr", type=float, default=40.0, help="the input SNR in dB")
    parser.add_argument("-o", "--output", type=str, default="demo.png", help="the picture to write")
    options = parser.parse_args(arguments)
    demonstrate(options.image, options.ratio, options.isnr, options.output)
