"""`torchcs train`, whose options Lightning parses."""

from .options import find_own_modules


def run(arguments: list[str]) -> None:
    from ..training.run import train

    find_own_modules()
    if model := train(arguments):
        print(f"Saved {model}")
