"""Say what files hold: their arrays, or the operator or network in one of our own.

examples:
  torchcs info scan.mat
  torchcs info photo.tcs runs/quick/model.safetensors
"""

from pathlib import Path

from ..io.summary import summary
from .messages import say
from .options import Parser


def run(arguments: list[str]) -> int:
    parser = Parser("info", __doc__)
    parser.add_argument("files", type=str, nargs="+")
    failures = 0
    for name in parser.parse_args(arguments).files:
        try:
            print(name, *summary(Path(name)), sep="\n  ")
        except (ValueError, OSError, ImportError) as error:
            failures += 1
            say("error", error)
    return int(failures > 0)
