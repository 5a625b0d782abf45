"""`torchcs train`, whose options Lightning parses."""


def run(arguments: list[str]) -> None:
    from ..training.run import train

    if model := train(arguments):
        print(f"Saved {model}")
