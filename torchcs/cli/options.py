"""What the commands' parsers share."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

import jsonargparse
from torch import Tensor

from ..io.arrays import load


class _Formatter(jsonargparse.DefaultHelpFormatter, argparse.RawDescriptionHelpFormatter):
    pass


class Parser(jsonargparse.ArgumentParser):
    """A parser whose help ends with the examples in a module's docstring."""

    def __init__(self, command: str, docstring: str | None, config: bool = False) -> None:
        description, _, examples = (docstring or "").partition("\n\n")
        super().__init__(
            prog=f"torchcs {command}",
            description=description,
            epilog=examples,
            formatter_class=_Formatter,
        )
        if config:
            self.add_argument("--config", action="config", help="a YAML file of these options")

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        hint = f" (see {self.prog} --help)"  # a message may pass through here twice
        raise argparse.ArgumentError(None, message.removesuffix(hint) + hint)


def split_key(name: str) -> tuple[Path, str | None]:
    """`FILE` or `FILE:KEY`."""
    file, colon, key = name.rpartition(":")
    return (
        (Path(file), key)
        if colon and not Path(name).exists() and Path(file).is_file()
        else (Path(name), None)
    )


def load_named(name: str) -> Tensor:
    """The array `FILE` or `FILE:KEY`."""
    return load(*split_key(name))


def as_image(x: Tensor) -> Tensor:
    """An array of any type as one to compute with."""
    return x if x.is_complex() or x.is_floating_point() else x.float()


def real_if_possible(x: Tensor) -> Tensor:
    """Without an imaginary part that is all zero: BART stores every array as complex."""
    return x.real if x.is_complex() and not x.imag.any() else x


def add_noise_options(parser: Any) -> None:
    parser.add_argument("--isnr", type=float | None, help="the input SNR in dB")
    parser.add_argument(
        "--sigma", type=float | None, help="instead, the noise's standard deviation"
    )
