"""The instruments by the names that `--sensing` gives them, and their options as flags see them."""

import dataclasses
import inspect
import re
import typing
import warnings
from collections.abc import Sequence
from typing import Any

from torch import Tensor

from .base import Instrument
from .mri import MRI
from .plain import Blur, Inpainting, Random
from .radio import Radio
from .single_pixel import SinglePixel
from .spectral import Spectral
from .tomography import Tomography
from .video import Video

# Each with the options that its name settles.
KINDS: dict[str, tuple[type[Instrument], dict[str, Any]]] = {
    **{k: (Random, {"kind": k}) for k in ("spread-spectrum", "scrambled", "hadamard", "gaussian")},
    "matrix": (SinglePixel, {"blocks": False}),
    "block": (SinglePixel, {"blocks": True}),
    "mri": (MRI, {}),
    "cassi": (Spectral, {}),
    "video": (Video, {}),
    "radon": (Tomography, {}),
    "radio": (Radio, {}),
    "blur": (Blur, {}),
    "inpainting": (Inpainting, {}),
}
_SWITCHES = {
    o.name for kind, _ in KINDS.values() for o in dataclasses.fields(kind) if o.type is bool
}
_HARMLESS = ("seed", "ndim", "shape")  # without effect these warn, where other options are refused


def flags(for_data: bool) -> dict[str, dict[str, Any]]:
    """What `add_argument` needs for each option, from the annotations and the docstrings."""
    found: dict[str, dict[str, Any]] = {}
    meanings: dict[str, dict[str, list[str]]] = {}
    for name, (kind, settled) in KINDS.items():
        told = dict(
            re.findall(r"^    (\w+): (.*(?:\n        .*)*)", inspect.getdoc(kind) or "", re.M)
        )
        for option in dataclasses.fields(kind):
            if option.name not in settled and (for_data or option.name not in kind._for_data):
                found[option.name] = _parsing(typing.get_args(option.type) or (option.type,))
                meaning = " ".join(told[option.name].split())
                meanings.setdefault(option.name, {}).setdefault(meaning, []).append(name)
    for name, uses in meanings.items():
        found[name]["help"] = " ".join(
            f"{', '.join(kinds)}: {text}" for text, kinds in uses.items()
        )
    return found


def _parsing(types: tuple[Any, ...]) -> dict[str, Any]:
    if types == (bool,):
        return {"action": "store_true"}
    if bool in types:
        return {"type": bool | None, "nargs": "?", "const": True}
    if Sequence[int] in types:
        return {"type": int, "nargs": "+"}
    if Tensor in types:
        return {"type": int | str | None if int in types else str | None}
    return {"type": types[0] | None}


def from_flags(name: str | None, values: dict[str, Any]) -> Instrument | None:
    """The instrument of that name. An option without effect would leave a wrong belief."""
    kind, settled = KINDS.get(name or "", (Instrument, {}))
    unset = {option for option in _SWITCHES if values.get(option) is False}
    given = {option: v for option, v in values.items() if v is not None and option not in unset}
    for option in sorted(given.keys() - kind.__dataclass_fields__.keys()):
        complaint = f"`{option}` has no effect " + (
            f"with `sensing` {name}" if name else "without `sensing`"
        )
        if option not in _HARMLESS:
            raise ValueError(complaint)
        warnings.warn(complaint, stacklevel=2)
        del given[option]
    return kind(**settled, **given) if name else None
