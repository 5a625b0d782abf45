"""Reading Lightning's checkpoints, without Lightning and without running code."""

from pathlib import Path
from typing import Any

import torch

VERSION = 1


def is_checkpoint(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(4) == b"PK\x03\x04" and path.suffix == ".ckpt"


def read(path: Path) -> dict[str, Any]:
    return torch.load(path, map_location="cpu", weights_only=True)


def check_version(checkpoint: dict[str, Any]) -> None:
    if (version := checkpoint.get("torchcs_version")) != VERSION:
        raise ValueError(
            f"the checkpoint has format version {version}, and this torchcs reads version "
            f"{VERSION}; it is from a newer torchcs, or not from torchcs"
        )


def network_in(checkpoint: dict[str, Any]) -> tuple[dict[str, Any], dict[str, torch.Tensor]]:
    """The description and tensors that its model file would have."""
    check_version(checkpoint)
    bare: Any = {"solver": None, "reason": "this checkpoint holds only tensors", "settings": {}}
    tensors = {name.removeprefix("network."): v for name, v in checkpoint["state_dict"].items()}
    return checkpoint.get("torchcs_model", bare), tensors
