"""What every instrument has: options, a way in, a default solver and a way out."""

import dataclasses
import functools
import typing
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from torch import Tensor

from .. import _checks as checks
from .._files import PathLike
from ..engine.batching import Batcher
from ..engine.solver import Solver
from ..io.headers import Header, images_last
from ..io.recording import Recording
from ..kernels import cores
from ..operators.base import LinearOperator, Shape
from .solvers import named

Array = PathLike | np.ndarray | Tensor
RATIO = 0.25  # measurements over pixels, for what is drawn at random


@dataclasses.dataclass
class Scan:
    """The problem that a recording poses, y = A x + noise, and the way back from its solution.

    Attributes:
        y, A: the measurements `(..., *A.oshape)` and their operator.
        sigma: the noise level, if it is known; else it is estimated.
        domain: what is known of the image, for a solver that does not say.
        finish: turns the solution `(..., *A.ishape)` into the user's image.
        header: the geometry that the output file should have.
    """

    y: Tensor
    A: LinearOperator
    sigma: Any = None
    domain: str | None = None
    finish: Callable[[Tensor], Tensor] | None = None
    header: Header | None = None
    # What training compares an item with, from its place and the image that its file stores.
    _truth: Callable[[int, Tensor | None], dict[str, Tensor]] | None = None


def on_its_grid(x: Tensor, header: Header | None, ndim: int) -> tuple[Tensor, dict[str, Any]]:
    """Images from a file with their own axes last, and what a `Scan` needs to undo that."""
    finish = functools.partial(images_last, header=header, ndim=ndim, back=True)
    return images_last(x, header, ndim), {"header": header, "finish": finish}


def simplified(mask: Tensor) -> Tensor:
    """Boolean, unless it holds weights."""
    largest = mask.flatten()[mask.abs().argmax()]
    return mask != 0 if ((mask == 0) | (mask == largest)).all() else mask


def own_level(recording: Recording) -> Any:
    """The caller's noise level, for an instrument that has its own way to find an "auto" one."""
    if isinstance(recording.sigma, str):
        checks.choice("sigma", recording.sigma, ("auto",))
        recording.sigma = None
    return recording.sigma


def _types_of(owner: type, option: dataclasses.Field[Any]) -> tuple[Any, ...]:
    kind = (
        typing.get_type_hints(owner)[option.name] if isinstance(option.type, str) else option.type
    )
    return kind, *typing.get_args(kind)


@typing.dataclass_transform(frozen_default=True)
@dataclasses.dataclass(frozen=True, eq=False)
class Instrument:
    """How one kind of data becomes an image. A subclass is a frozen dataclass of its options.

    Write `prepare`, and `solver` if SARA does not suit. An option annotated with `Tensor` may be
    given as an array, a file or "FILE:KEY", and is a tensor from then on.

    Examples:
        >>> class Dimmed(cs.instruments.Instrument):
        ...     filter: torch.Tensor
        ...     def prepare(self, recording):
        ...         return cs.instruments.Scan(recording.data, cs.Inpainting(self.filter), sigma=0)
        >>> cs.reconstruct([[1.0, 1.0]], Dimmed([[0.5, 0.25]])).x.round()
        tensor([[2., 4.]])
    """

    _for_data: ClassVar[tuple[str, ...]] = ("shape",)  # options that a simulation has no use for
    _patterns: ClassVar[tuple[str, ...]] = ()  # options that each say what is sampled
    _header: ClassVar[Header | None] = None  # what holds for all of its images
    _stacks: ClassVar[bool] = False  # whether a folder of pictures is one thing to simulate
    _files: ClassVar[dict[str, Recording]]
    _made: ClassVar[dict[Any, LinearOperator]]

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False)(cls)

    def __post_init__(self) -> None:
        vars(self).update(_files={}, _made={})
        if len(given := [name for name in self._patterns if getattr(self, name) is not None]) > 1:
            raise ValueError(f"give `{given[0]}` or `{given[1]}`, not both")
        for option in dataclasses.fields(self):
            value, kinds = getattr(self, option.name), _types_of(type(self), option)
            is_count = int in kinds and isinstance(value, int)
            if Tensor in kinds and value is not None and not is_count:
                self._files[option.name] = recording = Recording(value)
                vars(self)[option.name] = checks.finite(f"`{option.name}`", recording.data)

    def open(self, source: Any, key: str | None = None) -> Recording:
        """The recording in a file, or of an array."""
        recording = Recording(source, key)
        recording._without = self._option_files
        return recording

    def prepare(self, recording: Recording) -> Scan:
        """The way in: settle the axes, calibrate, and say in `recording.notes` what was guessed."""
        raise NotImplementedError(f"{type(self).__name__} needs a prepare method")

    def solver(self, A: LinearOperator) -> Solver:
        """The default solver for a scan with this operator."""
        return named("sara", A)

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        """The operator that would measure an image of this shape, for simulations."""
        raise NotImplementedError(f"{type(self).__name__} needs an operator method to simulate")

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        """How many trailing axes are one item, if a long file may be read in slices."""
        return None

    def _prepare_all(self, recordings: list[Recording], batcher: Batcher) -> list[Scan]:
        """`prepare` for each. An instrument whose calibration is slow does it in batches."""
        return list(cores.spread(self.prepare, recordings))

    def _signal(self, recording: Recording) -> Tensor:
        """An image to simulate, with the axes that `operator` takes last."""
        ndim = 3 if self._stacks else getattr(self, "ndim", None) or 2
        return images_last(recording.data, recording.header, ndim)

    def _is_one_scan(self, folder: Path) -> bool:
        """Whether a folder's files are the parts of one array, and not scans of their own."""
        return False

    @property
    def _option_files(self) -> set[Path]:
        """The files that are options as a whole, and so are no scans where they lie among them."""
        return {file.path.resolve() for file in self._files.values() if file.path and not file.key}

    @property
    def _ratio(self) -> float:
        return RATIO if (ratio := getattr(self, "ratio", None)) is None else ratio

    def _needs(self, name: str) -> Any:
        if (value := getattr(self, name)) is None:
            raise ValueError(f"{type(self).__name__} needs `{name}`")
        return value.squeeze() if name in self._files and self._files[name]._from_bart else value

    def _ignores(self, *names: str) -> None:
        for name in names:
            if getattr(self, name) != self.__dataclass_fields__[name].default:
                warnings.warn(f"`{name}` has no effect on these data", stacklevel=2)

    def _shared(self, shape: Sequence[int]) -> LinearOperator:
        """`operator(shape)`, made once for a run of files, so that they share its factorisation."""
        if (shape := tuple(shape)) not in (made := self._made):
            vars(self)["_made"] = made = {shape: self.operator(shape)}
        return made[shape]

    def _vectors(self, recording: Recording, A: LinearOperator) -> Scan:
        """Measurements without a grid may come as columns, and a lone one as a row."""
        y = recording.data
        if A.odim == 1 and y.ndim == 2 and recording._rows is None:
            y = y.T if y.shape[0] == A.oshape[0] != y.shape[1] else y
            y = y[0] if len(y) == 1 else y
        return self._scan(y, A)

    def _scan(self, y: Tensor, A: LinearOperator, **rest: Any) -> Scan:
        """The scan, once `y` is seen to fit."""
        if y.shape[-A.odim :] != A.oshape:
            options = ", ".join(
                f"`{option.name}`"
                for option in dataclasses.fields(self)
                if option.name not in ("kind", "blocks")
            )
            raise ValueError(
                f"has shape {tuple(y.shape)}, but the options describe an image of {A.ishape} "
                f"measured as {A.oshape}; check the order of its axes, and {options}"
            )
        return Scan(y, A, **rest)
