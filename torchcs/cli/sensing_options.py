"""`--sensing` and its options, and which of them each kind of sensing uses."""

from pathlib import Path
from typing import Any

from .options import split_key

RATIO = 0.25
USES = {
    "spread-spectrum": ("ratio",),
    "scrambled": ("ratio",),
    "hadamard": ("ratio",),
    "gaussian": ("ratio",),
    "matrix": ("matrix", "by_columns"),
    "block": ("matrix", "by_columns", "ratio"),
    "mri": ("mask", "maps", "trajectory", "coils", "coil_axis", "lines", "ratio"),
    "cassi": ("mask", "step"),
    "radon": ("angles", "circle"),
    "blur": ("kernel",),
    "inpainting": ("mask", "ratio"),
}
_PATTERNS = ("trajectory", "mask", "matrix", "lines", "ratio")  # each says what is sampled
_ARRAYS = {
    "mask": "mri, cassi, inpainting: the mask",
    "matrix": "matrix, block: the matrix",
    "maps": "mri: the coil maps",
    "trajectory": "mri: non-Cartesian sample positions, in cycles a pixel or from bart traj",
    "kernel": "blur: the point-spread function",
}


def add_options(parser: Any, default: str | None) -> None:
    group = parser.add_argument_group("Sensing (an array is FILE or FILE:KEY)")
    group.add_argument(
        "--sensing", choices=tuple(USES), default=default, help="the kind of operator"
    )
    for name, purpose in _ARRAYS.items():
        group.add_argument(f"--{name}", type=str | None, help=purpose)
    group.add_argument(
        "--ratio",
        type=float | None,
        help=f"measurements over pixels, for what is drawn at random; by default {RATIO}",
    )
    group.add_argument("--seed", type=int, default=0, help="fixes what is drawn at random")
    group.add_argument("--ndim", type=int | None, help="axes in one image: 3 for a volume")
    group.add_argument(
        "--coils", type=int | None, help="mri: how many coils to simulate, or to compress to"
    )
    group.add_argument("--lines", type=int | None, help="mri: simulate this many radial lines")
    group.add_argument(
        "--angles", type=int | str | None, help="radon: a count, or an array of degrees"
    )
    group.add_argument(
        "--circle", action="store_true", help="radon: the detector spans a side, not the diagonal"
    )
    group.add_argument(
        "--step", type=int | None, help="cassi: the shift between bands, in pixels; by default 1"
    )
    group.add_argument(
        "--by-columns", action="store_true", help="matrix, block: pixels are in MATLAB's order"
    )


def files_of(options: Any) -> list[Path]:
    """The files that the sensing options name."""
    return [split_key(options[name])[0] for name in given_as_files(options)]


def given_as_files(options: Any) -> list[str]:
    """The options whose values are files."""
    return [name for name in (*_ARRAYS, "angles") if isinstance(options[name], str)]


def flag(name: str) -> str:
    """An option as it is typed."""
    return "--" + name.replace("_", "-")


def refuse_unused(options: Any) -> None:
    """An option that changed nothing would leave a wrong belief about the result."""
    kind, known = options.sensing, sorted({name for names in USES.values() for name in names})
    given = [n for n in known if options.get(n) is not None and options.get(n) is not False]
    for name in given:
        if name not in USES.get(kind, ()):
            case = f"with --sensing {kind}" if kind else "without --sensing"
            raise ValueError(f"{flag(name)} has no effect {case}")
    if len(patterns := [name for name in _PATTERNS if name in given]) > 1:
        raise ValueError(f"give {flag(patterns[0])} or {flag(patterns[1])}, not both")
