"""The `torchcs` command."""

import argparse
import gc
import importlib
import itertools
import os
import sys
import warnings
from collections.abc import Sequence

from .messages import explain_waits, say

_COMMANDS = {
    "demo": "reconstruct a photograph and an MRI scan, and save a picture",
    "simulate": "turn images into measurement files",
    "reconstruct": "turn measurement files or an instrument's arrays into images",
    "info": "say what a file holds, and how it would be read",
    "train": "train a solver as an unrolled network",
    "evaluate": "score a network or a solver on images",
    "check": "compare a GPU's images and speed with the CPU's",
}
_HELP = "\n".join(
    [
        "usage: torchcs COMMAND [options]\n\nCompressed-sensing image reconstruction.\n",
        *(f"  {name:12} {purpose}" for name, purpose in _COMMANDS.items()),
        "\nFor options and examples: torchcs COMMAND --help",
    ]
)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command; return 0 on success, 1 on an error, 2 on wrong usage and 130 on Ctrl-C."""
    command, *rest = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    if command in ("-h", "--help", "--version"):
        from .. import __version__

        print(__version__ if command == "--version" else _HELP)
        return 0
    if command not in _COMMANDS:
        say("error", f"unknown command {command!r}; use one of {', '.join(_COMMANDS)}")
        return 2
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: say("warning", message)
            _check_configs(rest)
            return importlib.import_module(f"{__name__}.{command}").run(rest) or 0
    except KeyboardInterrupt:
        say("error", "interrupted; files that were finished are whole")
        return 130
    except Exception as error:
        if os.environ.get("TORCHCS_DEBUG"):
            raise
        say("error", error)
        return 2 if type(error).__name__ == "ArgumentError" else 1


def console() -> None:
    """`main` as a whole process. Searching PyTorch's objects for garbage would take a second."""
    gc.freeze()
    if sys.stderr.isatty():
        explain_waits()
    status = main()
    gc.freeze()
    sys.exit(status)


def _check_configs(arguments: list[str]) -> None:
    """The parsers read a config as a string, and would report a syntax error without its name."""
    import yaml

    words = [part for word in arguments for part in word.split("=", 1)]
    for flag, name in itertools.pairwise(words):
        if flag in ("--config", "-c") and os.path.isfile(name):
            try:
                with open(name, "rb") as stream:
                    yaml.compose(stream, yaml.SafeLoader)
            except yaml.YAMLError as error:
                raise argparse.ArgumentError(None, f"{name}: {error}") from None
