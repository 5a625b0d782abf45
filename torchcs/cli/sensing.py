"""From `--sensing` and its options to an operator."""

import functools
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

import torchcs as cs

from ..batches.files import RawReader
from ..batches.plan import fingerprint
from ..io.arrays import ending, keys
from ..io.measurements import Measurements
from .options import as_image, load_named, real_if_possible, split_key
from .sensing_options import RATIO, USES, flag, given_as_files, refuse_unused

_BLOCK_SIDE = 33  # of a matrix drawn at random, as in the literature
_NUMBERS = (
    "seed", "ndim", "coils", "lines", "angles", "circle", "by_columns", "shape", "coil_axis",
)  # fmt: skip


def from_bart(array: Tensor) -> tuple[Tensor, int]:
    """BART's `(x, y, z, coils, ...)` as `(..., coils, *shape)`, and how many axes `shape` has."""
    array = array.reshape(*array.shape, *[1] * (4 - array.ndim))
    shape, batch = ([n for n in sizes if n > 1] for sizes in (array.shape[:3], array.shape[4:]))
    return array.movedim((3, 0, 1, 2), (-4, -3, -2, -1)).reshape(
        *batch, array.shape[3], *shape
    ), len(shape)


class Sensing(RawReader):
    """The operator that the options describe, for an image's shape or for raw measurements."""

    def __init__(self, options: Any) -> None:
        super().__init__(None, options.get("key"))
        refuse_unused(options)
        self.options, self.kind = options, options.sensing
        self.ratio = RATIO if options.ratio is None else options.ratio
        self.step = 1 if options.step is None else options.step
        self.arrays = {name: self._array(name) for name in given_as_files(options)}
        self.for_image = functools.lru_cache(maxsize=2)(self._operator)

    def _array(self, name: str) -> Tensor:
        array, bart = (
            load_named(self.options[name]),
            ending(split_key(self.options[name])[0]) == ".cfl",
        )
        array = (
            array.squeeze() if bart and name != "maps" else from_bart(array)[0] if bart else array
        )
        return real_if_possible(array) if bart else array

    def _trajectory(self, shape: tuple[int, ...]) -> Tensor:
        k, file = self.arrays["trajectory"], split_key(self.options.trajectory)[0]
        if ending(file) == ".cfl" and len(k) == 3 and not k.is_complex():
            return k[: len(shape)].movedim(0, -1) / torch.tensor(shape)  # BART counts grid steps
        return k

    def _needs(self, name: str) -> Any:
        value = self.arrays.get(name, self.options.get(name))
        if value is None:
            raise ValueError(f"--sensing {self.kind} needs --{name}")
        return value

    def _matrix(self, shape: tuple[int, ...]) -> Tensor:
        matrix = as_image(self._needs("matrix"))
        if self.options.by_columns and matrix.shape[-1] == math.prod(shape):
            return (
                matrix.unflatten(-1, shape[::-1]).permute(0, *range(len(shape), 0, -1)).flatten(1)
            )
        return matrix

    def _operator(self, shape: tuple[int, ...], views: int | None = None) -> cs.LinearOperator:
        o, kind, given = self.options, self.kind, self.arrays
        if kind == "cassi":
            if len(shape) < 3:
                raise ValueError(f"--sensing cassi needs a cube (bands, H, W), got shape {shape}")
            return cs.CASSI(
                given["mask"] if "mask" in given else cs.masks.random(shape[-2:], 0.5, o.seed),
                shape[-3],
                self.step,
            )
        shape = shape[-(o.ndim or 2) :]
        if kind in ("scrambled", "hadamard"):
            return cs.Scrambled(shape, self.ratio, o.seed, "dct" if kind == "scrambled" else kind)
        if kind in ("spread-spectrum", "gaussian"):
            return (cs.Gaussian if kind == "gaussian" else cs.SpreadSpectrum)(
                shape, self.ratio, o.seed
            )
        if kind == "matrix":
            return cs.Matrix(self._matrix(shape), shape)
        if kind == "block" and "matrix" not in given:
            return cs.Block(shape, cs.Gaussian((_BLOCK_SIDE,) * 2, self.ratio, o.seed).matrix)
        if kind == "block":
            return cs.Block(shape, self._matrix((math.isqrt(given["matrix"].shape[-1]),) * 2))
        if kind == "radon":
            angles = given["angles"].flatten() if "angles" in given else views
            return cs.Radon(shape, self._needs("angles") if angles is None else angles, o.circle)
        if kind == "blur":
            return cs.Blur(shape, self._needs("kernel"))
        if kind == "inpainting":
            return cs.Inpainting(
                given["mask"] if "mask" in given else cs.masks.random(shape, self.ratio, o.seed),
                len(shape),
            )
        maps = given.get("maps", cs.phantoms.coil_maps(shape, o.coils) if o.coils else None)
        if "trajectory" in given:
            return cs.NUFFT(shape, self._trajectory(shape), maps)
        mask = given.get("mask")
        if mask is None:
            mask = (
                cs.masks.radial(shape, o.lines)
                if o.lines
                else cs.masks.variable_density(shape, self.ratio, o.seed)
            )
        return cs.Fourier(mask, len(shape)) if maps is None else cs.SENSE(mask, maps, len(shape))

    def key(self, path: Path) -> str | None:
        fastmri = self._key is None and self.kind == "mri" and "kspace" in keys(path)
        return "kspace" if fastmri else self._key

    def _coil_axes(self, path: Path, axes: int) -> int:
        """1 if k-space has a coil axis. fastMRI's single-coil files are `(slices, H, W)`."""
        samples = self.options.ndim or 2
        if "trajectory" in self.arrays:
            samples = self.arrays["trajectory"].ndim - (not self.arrays["trajectory"].is_complex())
        fastmri = ending(path) in (".h5", ".hdf5") and self.key(path) == "kspace"
        return int(axes > samples + fastmri and self.options.coils != 1)

    def item_axes(self, path: Path, shape: tuple[int, ...]) -> int | None:
        o, shared = self.options, {"maps": 3, "trajectory": 0}
        varies = any(
            array.ndim > shared.get(name, 2) + (o.ndim == 3) for name, array in self.arrays.items()
        )
        if self.kind is None or varies or o.coil_axis is not None:
            return None
        own = {"block": 3, "cassi": 2, "radon": 2, "blur": o.ndim or 2, "inpainting": o.ndim or 2}
        return (
            (o.ndim or 2) + self._coil_axes(path, len(shape))
            if self.kind == "mri"
            else own.get(self.kind, 1)
        )

    def __call__(self, path: Path, y: Tensor) -> Measurements:
        if self.kind is None:
            raise ValueError("holds a plain array; say what measured it with --sensing")
        y = as_image(y)
        if self.kind == "mri":
            return self._mri(path, y)
        if self.kind == "inpainting" and "mask" not in self.arrays:
            return Measurements(y, cs.Inpainting(y != 0, self.options.ndim or 2))
        if self.kind == "block":
            self._needs("matrix")
        views = y.shape[-1] if self.kind == "radon" and self.options.angles is None else None
        A = self.for_image(tuple(self.options.shape or self._shape(y)), views)
        if A.odim == 1 and y.ndim == 2 and y.shape[0] == A.oshape[0] != y.shape[1]:
            y = y.T  # measurements in columns
        if y.shape[-A.odim :] != A.oshape:
            raise ValueError(
                f"has shape {tuple(y.shape)}, but the options describe an image of {A.ishape} "
                f"measured as {A.oshape}; check the order of its axes, and "
                + ", ".join(map(flag, ("shape", *USES[self.kind])))
            )
        return Measurements(y[0] if A.odim == 1 and y.shape[:-1] == (1,) else y, A)

    def _shape(self, y: Tensor) -> tuple[int, ...]:
        """The image's shape, where the measurements imply it."""
        o = self.options
        if self.kind == "cassi":
            height, width = self._needs("mask").shape[-2:]
            return (y.shape[-1] - width) // max(self.step, 1) + 1, height, width
        if self.kind in ("matrix", "block"):
            columns = self._needs("matrix").shape[-1]
            side = math.isqrt(columns)
            if self.kind == "block" and y.ndim >= 3:
                return y.shape[-3] * side, y.shape[-2] * side
            if self.kind == "matrix":
                return (side, side) if side**2 == columns and o.ndim != 1 else (columns,)
        if self.kind == "radon" and y.ndim >= 2:
            return (y.shape[-2] if o.circle else math.floor(y.shape[-2] / math.sqrt(2)),) * 2
        return tuple(y.shape) if self.kind in ("blur", "inpainting") else self._needs("shape")

    def _mri(self, path: Path, y: Tensor) -> Measurements:
        o, ndim, k = self.options, self.options.ndim or 2, self.arrays.get("trajectory")
        if o.coil_axis is not None:
            y = y.movedim(o.coil_axis, 0)
        elif ending(path) == ".cfl":
            y, axes = from_bart(y)
            ndim = ndim if k is not None else axes
        elif not self._coil_axes(path, y.ndim):
            y = y.unsqueeze(-1 - (ndim if k is None else k.ndim - (not k.is_complex())))
        y = y.to(torch.promote_types(y.dtype, torch.complex64))
        plain = None if k is None else cs.NUFFT(self._needs("shape"), self._trajectory(o.shape))
        samples = ndim if plain is None else plain.odim
        if y.ndim <= samples:
            raise ValueError(f"has shape {tuple(y.shape)}, but k-space needs {samples} axes")
        mask = self.arrays.get("mask")
        if plain is None:
            mask = cs.calibration.sampling_mask(y, ndim) if mask is None else mask
            mask = (
                mask.expand(*mask.shape[:-ndim], *y.shape[-ndim:])
                if mask.shape[-1] == y.shape[-1] and mask.ndim < ndim
                else mask
            )
            if mask.shape[-ndim:] != y.shape[-ndim:]:
                raise ValueError(
                    f"--mask has shape {tuple(mask.shape)}, "
                    f"but k-space has {tuple(y.shape[-ndim:])}"
                )
            y = y * (mask != 0).unsqueeze(-ndim - 1)
        maps = self.arrays.get("maps")
        if plain is not None:
            y, plain = cs.calibration.align_spokes(y, plain)
            k = plain.trajectory
        if maps is None and y.shape[-samples - 1] == 1:
            return Measurements(y.squeeze(-samples - 1), plain or cs.Fourier(mask, ndim))
        if maps is None:
            y = cs.calibration.compress_coils(y, o.coils, samples) if o.coils else y
            maps = (
                cs.calibration.espirit(y, ndim)
                if plain is None
                else cs.calibration.espirit_off_grid(y, plain)
            )
        return Measurements(
            y, cs.SENSE(mask, maps, ndim) if plain is None else cs.NUFFT(plain.ishape, k, maps)
        )

    def __repr__(self) -> str:
        numbers = [self.ratio, self.step, *map(self.options.get, _NUMBERS)]
        return fingerprint(self.kind, self._key, numbers, list(self.arrays), *self.arrays.values())
