"""Radio interferometers."""

import math
import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from .. import _checks as checks
from .._files import reading
from ..calibration import whiten
from ..engine.solver import Solver
from ..io import uvfits
from ..io.arrays import ending
from ..io.headers import Header
from ..io.recording import Recording
from ..io.uvfits import Visibilities
from ..operators.analysis.wavelets import WaveletDictionary
from ..operators.base import LinearOperator, Shape
from ..operators.sensing.nufft import NUFFT
from ..operators.weighted import Weighted
from ..solvers.lasso import Lasso
from ..solvers.sara import SARA
from .base import Instrument, Scan, own_level

_EARTH = 7.292e-5  # radians a second
_GAIN_ERROR = 0.02  # of a visibility, that even good calibration leaves


class Radio(Instrument):
    """Calibrated visibilities of a narrow field, to its image in Jy a pixel.

    The data are a UVFITS file, or rows of u and v in wavelengths, the real and imaginary parts in
    Jy, and perhaps a weight. As in FITS, the image's rows go north and its columns west.
    A `sigma` is in Jy, for one complex visibility.

    Args:
        shape: the image's shape.
        pixel_size: with its unit, as in 2uas or 1mas; by default a fifth of the finest fringe.
        average: over how many seconds; by default as long as the field is not smeared, up to 300.
        min_baseline: the shortest to keep, in wavelengths; by default a fiftieth of a fringe
            across the field.

    Examples:
        >>> rows = torch.cat([1e5 * torch.randn(99, 2), torch.tensor([[2.0, 0.0]] * 99)], 1)
        >>> point = cs.reconstruct(rows, cs.instruments.Radio((16, 16), "0.2arcsec")).x
        >>> round(float(point[8, 8]))
        2
    """

    shape: Sequence[int] | None = None
    pixel_size: str | None = None
    average: float | None = None
    min_baseline: float | None = None
    _for_data = ("shape", "pixel_size", "average", "min_baseline")
    _header = Header("sky")

    def solver(self, A: LinearOperator) -> Solver:
        # Sidelobes take long to go, and weights that are drawn before then would keep them.
        solver = SARA(WaveletDictionary(dirac=True), period=150, max_iter=5000, tol=2e-3)
        solver.settings["step_size"] = 30.0
        return solver

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        raise ValueError("Radio takes its baselines from data, and cannot simulate; use cs.NUFFT")

    def prepare(self, recording: Recording) -> Scan:
        data, notes = _visibilities(recording), recording.notes
        shape = checks.shape("`shape`", self.shape or (128, 128), 2)
        pixel = self._radians() if self.pixel_size else 0.2 / np.abs(data.uv).max()
        if not (self.shape and self.pixel_size):
            size = f"{shape[0]} x {shape[1]} pixels of {math.degrees(pixel) * 3600:.3g} arcsec"
            notes.append(f"{size}; else give `shape` and `pixel_size`")
        data = self._within_the_grid(data, pixel, max(shape), notes)
        count = len(data.values)
        data, scatter = self._averaged(data, pixel * max(shape), notes)

        # The sky's transform has the other sign than ours, and its columns go west.
        cycles = torch.from_numpy(data.uv[:, ::-1] * (-pixel, pixel)).float()
        unit = float(np.abs(data.values).max()) or 1.0
        variance = 2 * scatter / data.weights + (_GAIN_ERROR * np.abs(data.values)) ** 2
        weights = torch.from_numpy(unit**2 / variance.clip((1e-4 * unit) ** 2))
        y, A = whiten(
            torch.from_numpy(data.values).to(torch.complex64), NUFFT(shape, cycles), weights
        )
        # So that the noise in y is that of one of the file's visibilities, in Jy.
        gain = math.sqrt(count / len(y))
        y, A = gain * y, Weighted(A.A, gain * math.sqrt(math.prod(shape)) * A.weights)  # type: ignore[operator, arg-type]
        sigma = gain * unit / math.sqrt(float(weights.mean()))
        if own_level(recording) is None:
            sigma = _with_misfit(y, A, sigma)
            notes.append("noise level from the weights and a first fit; else give `sigma`")
        return Scan(y, A, sigma, "nonnegative", header=_sky(data, shape, pixel))

    def _radians(self) -> float:
        units = checks.optional("astropy.units", "formats")
        try:
            angle = units.Quantity(self.pixel_size).to_value(units.rad)
        except (TypeError, ValueError):
            raise ValueError(
                f"`pixel_size` must be an angle with its unit, such as 2uas or 0.5arcsec; "
                f"got {self.pixel_size!r}"
            ) from None
        return checks.positive("`pixel_size`", float(angle))

    def _within_the_grid(
        self, data: Visibilities, pixel: float, side: int, notes: list[str]
    ) -> Visibilities:
        fine = np.abs(data.uv).max(1) * pixel > 0.5
        if fine.mean() > 0.5:
            raise ValueError("`pixel_size` is too large: most fringes are finer than two pixels")
        if fine.any():
            warnings.warn(
                f"{fine.sum()} visibilities are left out, as `pixel_size` is too large for them",
                stacklevel=2,
            )
        # So short a baseline also sees what surrounds the field, which the image cannot hold.
        least = 0.02 / (pixel * side) if self.min_baseline is None else self.min_baseline
        short = np.hypot(*data.uv.T) < checks.positive("`min_baseline`", least, zero=True)
        if (short | fine).all():
            raise ValueError(
                "no baseline resolves the field; check `pixel_size` and `min_baseline`"
            )
        if short.any() and self.min_baseline is None:
            count = f"{short.sum()} visibilities under {least:.2g} wavelengths"
            notes.append(f"{count} left out; see `min_baseline`")
        return Visibilities(*(part[~(short | fine)] for part in data[:5]), data.cards)  # type: ignore[call-arg]

    def _averaged(
        self, data: Visibilities, field: float, notes: list[str]
    ) -> tuple[Visibilities, float]:
        """And the true variance at a weight of 1, if the scatter within the averages tells it."""
        unsmeared = min(0.05 / (_EARTH * np.abs(data.uv).max() * field), 300)
        span = checks.positive(
            "`average`", unsmeared if self.average is None else self.average, zero=True
        )
        if span == 0:
            return data, 1.0
        # Rows also part where the baseline has moved, whatever their times say.
        cells = np.round(data.uv * field / 0.5) if self.average is None else data.uv[:, :0]
        keys = np.column_stack([data.tracks, data.seconds // span, cells])
        _, first, bins = np.unique(keys, axis=0, return_index=True, return_inverse=True)
        weights = np.bincount(bins := bins.ravel(), data.weights)

        def mean(values: np.ndarray) -> np.ndarray:
            return np.bincount(bins, data.weights * values) / weights

        values, spare = mean(data.values.real) + 1j * mean(data.values.imag), len(bins) - len(first)
        if spare and self.average is None:
            notes.append(
                f"averaged over {span:.0f} s, to {len(first)} visibilities; else give `average`"
            )
        scatter = (data.weights * np.abs(data.values - values[bins]) ** 2).sum() / max(2 * spare, 1)
        uv = np.stack([mean(part) for part in data.uv.T], 1)
        averaged = Visibilities(
            uv, values, weights, data.tracks[first], data.seconds[first], data.cards
        )
        return averaged, float(scatter) if spare >= 30 else 1.0


def _visibilities(recording: Recording) -> Visibilities:
    if recording.path and ending(recording.path) in (".uvfits", ".uvf", ".fits", ".fit", ""):
        with reading(recording.path) as file:
            return uvfits.read(file)
    rows = recording.data.cpu().double().numpy() if not recording.data.is_complex() else np.zeros(0)
    rows = rows.squeeze()
    rows = rows.T if rows.ndim == 2 and rows.shape[1] > 5 else rows
    if rows.ndim != 2 or rows.shape[1] not in (4, 5):
        raise ValueError(
            f"has shape {tuple(recording.data.shape)}, but needs real rows of u, v, the real part, "
            "the imaginary part and perhaps a weight"
        )
    values = rows[:, 2] + 1j * rows[:, 3]
    faint = 0.001 * np.abs(np.nan_to_num(values)).max() or 1.0
    weights = rows[:, 4] if rows.shape[1] == 5 else np.full(len(rows), faint**-2)
    kept = (weights > 0) & np.isfinite(rows).all(1)
    if not rows[kept, :2].any():
        raise ValueError("has no visibility that is not flagged")
    tracks = np.arange(kept.sum())
    return Visibilities(rows[kept, :2], values[kept], weights[kept], tracks, 0.0 * tracks, {})


def _with_misfit(y: Tensor, A: LinearOperator, sigma: float) -> float:
    """A level that some nonnegative image meets, with a warning if that is far above the noise."""
    fit = Lasso(None, domain="nonnegative", max_iter=300, tol=0).solve(y, A)
    misfit = float(fit.residual) / math.sqrt(len(y))
    if misfit > 2 * sigma and fit.residual > 0.1 * y.norm():
        warnings.warn(
            f"no image fits these visibilities: {float(fit.residual / y.norm()):.0%} of them is "
            f"left, {misfit / sigma:.0f} times their noise. They must be calibrated, in phase too, "
            "and the field (`shape`, `pixel_size`) must hold the source and be narrow",
            stacklevel=2,
        )
    return max(sigma, 1.2 * misfit)


def _sky(data: Visibilities, shape: Shape, pixel: float) -> Header:
    cards = {"CRVAL1": 0.0, "CRVAL2": 0.0, **data.cards, "BUNIT": "Jy/pixel"}
    for axis, name, n, way in ((1, "RA---SIN", shape[1], -1), (2, "DEC--SIN", shape[0], 1)):
        cards |= {f"CTYPE{axis}": name, f"CUNIT{axis}": "deg", f"CRPIX{axis}": n // 2 + 1.0}
        cards[f"CDELT{axis}"] = way * math.degrees(pixel)
    return Header("sky", cards)
