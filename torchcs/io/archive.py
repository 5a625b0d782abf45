"""The container of our files: safetensors, with a versioned and checksummed JSON description."""

import hashlib
import json
import struct
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .._files import PathLike, replacing
from .limits import affordable

VERSIONS = {"model": 1, "measurements": 1, "example": 1}
LONGEST_HEADER = 2**24
_COMPLEX = "#complex"  # ends the name of a complex tensor, stored with a last axis of two


def _digest(description: str, tensors: dict[str, Tensor]) -> str:
    digest = hashlib.sha256(description.encode())
    for name, values in sorted(tensors.items()):
        digest.update(f"{name} {values.dtype} {list(values.shape)}".encode())
        digest.update(values.reshape(-1).view(torch.uint8).numpy().data)
    return digest.hexdigest()


def write(
    path: PathLike, kind: str, description: dict[str, Any], tensors: dict[str, Tensor]
) -> None:
    """Write a file of one of the kinds in `VERSIONS`."""
    from safetensors.torch import save

    stored = {}
    for name, values in tensors.items():
        values = values.detach().cpu().resolve_conj()
        if values.is_complex():
            name, values = name + _COMPLEX, torch.view_as_real(values)
        stored[name] = values.clone(memory_format=torch.contiguous_format)
    text = json.dumps({"kind": kind, "version": VERSIONS[kind], **description})
    with replacing(path) as temporary:
        temporary.write_bytes(save(stored, {"torchcs": text, "sha256": _digest(text, stored)}))


def _metadata(path: Path) -> dict[str, str]:
    with path.open("rb") as stream:
        start = stream.read(9)
        if len(start) < 9 or start[8:] != b"{":
            raise ValueError("is not a torchcs file")
        (length,) = struct.unpack("<Q", start[:8])
        if length > min(LONGEST_HEADER, path.stat().st_size - 8):
            raise ValueError(f"is truncated or damaged: its header claims {length:,} bytes")
        header = json.loads(b"{" + stream.read(length - 1))
    metadata = header.pop("__metadata__", None) or {}
    if "torchcs" not in metadata:
        raise ValueError("is a safetensors file, but torchcs did not write it")
    for entry in header.values():
        affordable(entry["shape"], 1)
    affordable((path.stat().st_size,), 2)
    return metadata


def description_of(path: Path) -> dict[str, Any]:
    """The description alone, unchecked; its "kind" is one of `VERSIONS`."""
    return dict(json.loads(_metadata(path)["torchcs"]))


def read(path: Path, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """The description and the tensors, once the kind, the version and the checksum are right."""
    from safetensors.torch import load

    metadata = _metadata(path)
    description = json.loads(metadata["torchcs"])
    if description["kind"] != kind:
        raise ValueError(f"holds {description['kind']!r}, not {kind!r}")
    if description["version"] != VERSIONS[kind]:
        raise ValueError(
            f"has format version {description['version']!r}, and this torchcs reads version "
            f"{VERSIONS[kind]}; upgrade torchcs"
        )
    stored = load(path.read_bytes())
    if _digest(metadata["torchcs"], stored) != metadata.get("sha256"):
        raise ValueError("is damaged: its checksum does not match")
    return description, {
        name.removesuffix(_COMPLEX): torch.view_as_complex(v) if name.endswith(_COMPLEX) else v
        for name, v in stored.items()
    }
