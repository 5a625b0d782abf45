"""What the commands' parsers share."""

import argparse
import os
import sys
from typing import Any, NoReturn

import jsonargparse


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


def add_noise_options(parser: Any) -> None:
    parser.add_argument("--isnr", type=float | None, help="the input SNR in dB")
    parser.add_argument(
        "--sigma", type=float | None, help="instead, the noise's standard deviation"
    )


def add_peak_option(parser: Any) -> None:
    meaning = (
        "the range for PSNR and SSIM; by default 1 for a picture, else the reference's largest"
    )
    parser.add_argument("--peak", type=float | None, help=meaning)


def find_own_modules() -> None:
    """Let a `class_path` name a file in the working folder, as it can under `python -m`."""
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
