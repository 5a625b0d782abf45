"""A progress bar, and how many steps a solve will take."""

import math
from typing import Any, Self

import torch
from torch import Tensor

from .._tensors import divide, norm

_USUAL = 60  # steps, until a solve has shown its pace


class Bar:
    """A bar whose `total` may be corrected as it goes. It appears with the first advance."""

    def __init__(self, shown: bool, unit: str, total: int, name: str | None = None) -> None:
        self.shown, self.total = shown, total
        self._bar: Any = None
        self._options = {"unit": unit, "desc": name}

    def advance(self, count: int) -> None:
        if not self.shown:
            return
        if self._bar is None:
            from tqdm.auto import tqdm

            self._bar = tqdm(total=self.total, **self._options)
        self._bar.total = max(self.total, self._bar.n + count)
        self._bar.update(count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, error: Any, *_: Any) -> None:
        if self._bar is not None:
            self._bar.total = self._bar.total if error else self._bar.n
            self._bar.close()


class Forecast:
    """The steps in all: the solver's plan, or when the image's change will have fallen to `tol`."""

    def __init__(self, solver: Any, most: int, stops: bool) -> None:
        self.planned = solver._planned if stops else most
        self.most, self.tol, self.every = most, solver.tol, solver.check_every
        self.total = min(self.planned or _USUAL, most)
        self.changes: list[float] = []

    def revised(self, x: Tensor, previous: Tensor, count: int) -> int:
        """Given the images at this check and at the last, after `count` steps."""
        if self.planned is None:
            with torch.no_grad():
                self.changes.append(max(float(divide(norm(x - previous), norm(x)).max()), 1e-30))
            # Between half of the steps and all of them, the change falls as a power of the count.
            half = len(self.changes) // 2
            if half > 1 and (fall := self.changes[half - 1] / self.changes[-1]) > 1:
                power = math.log(fall) / math.log(len(self.changes) / half)
                growth = math.log(self.changes[-1] / self.tol) / power
                self.total = round(count * math.exp(min(growth, 1.0)))
            self.total = min(max(self.total, count + self.every), self.most)
        return self.total
