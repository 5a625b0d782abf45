"""Say what files hold, and how `torchcs reconstruct` would read them with the same options.

examples:
  torchcs info kspace.h5
  torchcs info sinogram.mat --key sino --sensing radon --angles 60
  torchcs info photo.tcs runs/quick/model.safetensors
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._files import naming
from ..batches.plan import scans_in
from ..instruments import Instrument, kinds
from ..instruments.explanation import explained, likely_kind
from ..instruments.reconstruction import as_instrument
from ..io.summary import is_an_array_file, summary
from . import sensing
from .messages import as_flags, say
from .options import Parser


def _reading(path: Path, options: Any, instrument: Instrument | None) -> Iterator[str]:
    if not (kind := options.sensing or likely_kind(path, options.key)):
        yield "add --sensing to see how an instrument would read it"
        return
    yield f"with --sensing {kind}:"
    try:
        lines = explained(path, options.key, instrument or kinds.from_flags(kind, {}))  # type: ignore[arg-type]
    except (ValueError, ImportError) as error:
        if instrument is not None:
            raise ValueError(naming(path, error)) from None
        lines = [f"it would be refused: {error}"]  # the instrument was only our guess
    yield from (f"  {as_flags(line)}" for line in lines)


def run(arguments: list[str]) -> int:
    parser = Parser("info", __doc__)
    parser.add_argument("files", type=str, nargs="+")
    parser.add_argument("--key", type=str | None, help="which array, in files that hold several")
    sensing.add_options(parser, for_data=True)
    options: Any = parser.parse_args(arguments)
    instrument, failures = sensing.instrument(options), 0
    for path in scans_in(options.files, as_instrument(instrument)):
        try:
            print(path, *summary(path), sep="\n  ")
            for line in _reading(path, options, instrument) if is_an_array_file(path) else ():
                print(f"  {line}")
        except (ValueError, OSError, ImportError) as error:
            failures += 1
            say("error", error)
    return int(failures > 0)
