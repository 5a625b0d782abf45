"""Parallel-beam tomography."""

import functools
import itertools
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import last_axes
from ..calibration import sinograms, whiten
from ..calibration.centre import resized
from ..engine.solver import Solver
from ..io.arrays import files_in, keys
from ..io.headers import STACK
from ..io.recording import Recording
from ..operators.analysis.cosines import LocalCosine
from ..operators.base import LinearOperator, Shape
from ..operators.sensing.radon import Radon
from ..solvers.fista import FISTA
from .axes import Axes
from .base import Array, Instrument, Scan, own_level

# The Data Exchange layout, in which synchrotrons store their scans (De Carlo et al. 2014).
_PROJECTIONS = "exchange/data"
_STORED = {
    "flats": "exchange/data_white",
    "darks": "exchange/data_dark",
    "angles": "exchange/theta",
}
_DARKEST = 1e-4  # the least transmission that is told from none


class Tomography(Instrument):
    """Sinograms, or projections in counts, to slices `(..., H, W)` of attenuation a pixel.

    Args:
        angles: a count, or an array; by default the file's, or even over 180 or 360 degrees.
        circle: the detector spans the image's side, not its diagonal.
        shape: the image's shape, if it is not the square that the detector spans.
        center: where the axis of rotation meets the detector, in pixels; by default found.
        flats: the detector's frames without the sample, which make the data counts.
        darks: its frames without the beam.
        mask: nonzero for the detector's pixels that work.
        angle_axis: the axis along which the angle changes; by default found.
        angle_units: degrees or radians; by default radians if none is over 2 pi.
        counts: whether data without flats are intensities; by default if the edges are brightest.

    Examples:
        >>> cs.reconstruct(torch.ones(12, 5), cs.instruments.Tomography(circle=True)).x.shape
        torch.Size([12, 12])
    """

    angles: Array | int | None = None
    circle: bool = False
    shape: Sequence[int] | None = None
    center: float | None = None
    flats: Array | None = None
    darks: Array | None = None
    mask: Array | None = None
    angle_axis: int | None = None
    angle_units: str | None = None
    counts: bool | None = None
    _header = STACK
    _for_data = ("shape", "flats", "darks", "mask", "angle_axis", "counts")

    def operator(self, shape: Sequence[int]) -> LinearOperator:
        angles = self._needs("angles")
        angles = angles if isinstance(angles, int) else self._degrees(angles, [])
        return Radon(shape[-2:], angles, self.circle, self.center)

    def solver(self, A: LinearOperator) -> Solver:
        # Edges are sharper here than in MRI: smaller blocks, and a penalty nearer to l1.
        solver = FISTA(LocalCosine((3, 3)))
        solver.settings.update(gamma=2.0, level=0.65)
        return solver

    def open(self, source: Any, key: str | None = None) -> Recording:
        recording = super().open(source, key)
        if recording.path and not recording.key and _PROJECTIONS in keys(recording.path):
            recording.key = _PROJECTIONS
        return recording

    def item_axes(self, recording: Recording, shape: Shape) -> int | None:
        raw = recording.key == _PROJECTIONS or self._files.keys() - {"angles"}
        if raw or len(shape) < 3 or self.angle_axis in (0, -len(shape)):
            return None
        middle = slice(max(shape[0] // 2 - 8, 0), shape[0] // 2 + 8)
        rows = recording._part(middle).data.nan_to_num(0, 0, 0)
        in_views = isinstance(self.angles, Tensor) and self.angles.numel() == shape[0]
        return None if in_views or 0 not in self._axes(rows, None, []).batch else 2

    def _is_one_scan(self, folder: Path) -> bool:
        files, views = (
            files_in(folder, without=self._option_files),
            getattr(self.angles, "numel", lambda: self.angles)(),
        )
        if self.flats is None and not self.counts and views != len(files):
            return False
        shape = Recording(files[0]).data.shape
        return len(shape) == 2 and (self.flats is not None or views not in shape)

    def prepare(self, recording: Recording) -> Scan:
        notes, circle = recording.notes, self.circle or recording.key == _PROJECTIONS
        if recording.data.ndim < 2 or recording.data.is_complex():
            raise ValueError(f"needs real sinograms, got shape {tuple(recording.data.shape)}")
        degrees = self._angles(recording)
        y, weights = self._line_integrals(recording, degrees)
        axes = self._axes(y, degrees, notes, self._filed_axis(recording, degrees))
        y, weights = (axes.arrange(v.expand(y.shape), "detectors", "angles") for v in (y, weights))
        if degrees is None:
            degrees = _even_angles(y.nan_to_num(0, 0, 0), notes)
        y, weights = self._without_dead_pixels(y, weights, axes, recording)

        (A, shape), excess = self._geometry(y, degrees, circle, notes), sinograms.inconsistency(y)
        y, A = whiten(y, A.to(y.device), weights) if (weights != 1).any() else (y, A.to(y.device))
        if (sigma := own_level(recording)) is None:
            notes.append("noise level estimated from the sinogram; else give `sigma`")
            inexact = 0.002 * y.square().mean(last_axes(2)).sqrt()  # as any projector is
            sigma = torch.hypot(excess * sinograms.noise_level(y), inexact)
            y = self._no_sharper_than_pixels(y, A, sigma, notes)
        return Scan(y, A, sigma, "nonnegative", functools.partial(resized, shape=shape))

    def _no_sharper_than_pixels(
        self, y: Tensor, A: LinearOperator, sigma: Tensor, notes: list[str]
    ) -> Tensor:
        """A solver makes rings of edges that no image of pixels could cast. A trial shows them."""
        if min(y.shape[-2:]) < 6:
            return y
        many = y.shape[-1] > 0.4 * A.ishape[0]
        doubtful = many | (sinograms.roughness(y) > 2.5 * sinograms.noise_level(y))
        if not doubtful.any():
            return y
        trial = FISTA(LocalCosine((3, 3)), domain="nonnegative", max_iter=50, tol=0)
        if (sharp := doubtful & sinograms.too_sharp(y, A(trial(y, A, sigma)))).any():
            notes.append("edges sharper than a pixel, softened to it; not so with a `sigma`")
        weights = getattr(A, "weights", 1)
        return torch.where(sharp[..., None, None], weights * sinograms.softened(y / weights), y)

    def _angles(self, recording: Recording) -> Tensor | None:
        if isinstance(self.angles, int):
            return torch.arange(checks.integer("`angles`", self.angles)) * (180 / self.angles)
        if self.angles is not None:
            return self._degrees(self._needs("angles"), recording.notes)
        stored = self._stored(recording, "angles")
        return None if stored is None else self._degrees(stored, recording.notes)

    def _degrees(self, angles: Tensor, notes: list[str]) -> Tensor:
        checks.finite("angles", angles)
        units = checks.choice("`angle_units`", self.angle_units, ("degrees", "radians", None))
        if units is None and angles.numel() > 2 and angles.abs().max() <= 2 * math.pi + 1e-3:
            units = "radians"
            notes.append("angles in radians, as none is over 2 pi; else give `angle_units`")
        return (angles.rad2deg() if units == "radians" else angles).flatten()

    def _stored(self, recording: Recording, name: str) -> Tensor | None:
        there = recording.key == _PROJECTIONS and _STORED[name] in keys(recording.path)
        return Recording(recording.path, _STORED[name]).data if there else None

    def _filed_axis(self, recording: Recording, degrees: Tensor | None) -> int | None:
        """Data Exchange has the angles first, or after the rows."""
        if recording.key != _PROJECTIONS or recording.data.ndim != 3:
            return None
        return int(degrees is not None and len(degrees) != len(recording.data))

    def _field(self, name: str, recording: Recording, degrees: Tensor | None) -> Tensor | None:
        """The mean of the flat or dark frames, shaped to broadcast against the data."""
        data, filed = recording.data, self._filed_axis(recording, degrees)
        frames: Tensor | None
        if name in self._files:
            frames = self._files[name].data * self._files[name].white
        elif (frames := self._stored(recording, name)) is None:
            return None
        frames = (
            frames.to(data).movedim(filed, 0) if filed and frames.ndim == 3 else frames.to(data)
        )
        if frames.ndim == 0:
            return frames
        fitting = [a for a, n in enumerate(data.shape) if degrees is None or n == len(degrees)]
        known = filed if self.angle_axis is None else self.angle_axis
        for axis in fitting if known is None else Axes(data.ndim, angle=known).places.values():
            view = data.narrow(axis, 0, 1)
            for mean in (frames, frames.mean(0)):
                if mean.squeeze().shape == view.squeeze().shape:
                    return mean.reshape(view.shape)
        raise ValueError(
            f"`{name}` has shape {tuple(frames.shape)}, which is not that of a view of the data, "
            f"{tuple(data.shape)}, nor of a stack of views"
        )

    def _line_integrals(
        self, recording: Recording, degrees: Tensor | None
    ) -> tuple[Tensor, Tensor]:
        """And each one's weight. The logarithm of n counts has a variance of 1 / n."""
        flat, dark = (self._field(name, recording, degrees) for name in ("flats", "darks"))
        counts = recording.data * recording.white - (0 if dark is None else dark)
        if flat is not None:
            flat = flat - (0 if dark is None else dark)
        elif (
            self.counts or dark is not None or (self.counts is None and _is_bright_outside(counts))
        ):
            clear = counts[counts.isfinite()]
            flat = clear[clear >= 0.9 * clear[:: len(clear) // 10**6 + 1].quantile(0.99)].median()
            other = " or `counts` false" * (self.counts is None)
            recording.notes.append(f"intensities, {flat:.4g} in air; else give `flats`{other}")
        else:
            return recording.data, counts.new_ones(())
        if flat.median() <= 0:
            raise ValueError("the `flats` are no brighter than the `darks`; are they swapped?")
        live = flat > 0.01 * flat.median()
        through = torch.where(live, counts / flat, torch.nan)
        if (clearest := float(through.nan_to_num(0, 0, 0).max())) < 0.01 or through.nanmedian() > 2:
            raise ValueError(
                f"the data are up to {clearest:.3g} times the `flats`; check their units"
            )
        through = through.clamp(min=_DARKEST)
        return -through.log(), through.clamp(max=1) * flat

    def _axes(
        self, y: Tensor, degrees: Tensor | None, notes: list[str], filed: int | None = None
    ) -> Axes:
        """Every view of a slice holds the same mass, which tells the angles from the detector."""
        given = Axes(y.ndim, angle=filed if self.angle_axis is None else self.angle_axis).places
        usual = y.ndim - 2, y.ndim - 1
        pairs = [
            (detectors, angles)
            for detectors, angles in (usual, *itertools.permutations(range(y.ndim)[::-1], 2))
            if angles == given.get("angle", angles)
            and (degrees is None or y.shape[angles] == len(degrees))
            and y.shape[detectors] > 1
        ]
        if not pairs:
            count = "" if degrees is None else f" {len(degrees)}"
            raise ValueError(
                f"has shape {tuple(y.shape)}, with no axes for a detector and{count} `angles`; "
                "see `angle_axis`"
            )
        best, clean = pairs[0], y.nan_to_num(0, 0, 0)
        if filed is None:
            drift = {pair: sinograms.mass_drift(clean.movedim(pair, (-2, -1))) for pair in pairs}
            least = min(drift, key=drift.__getitem__)
            best = least if drift[least] < 0.6 * drift[best] else best
            if best != usual:
                notes.append(f"angles on axis {best[1]}, detectors on {best[0]}; see `angle_axis`")
        return Axes(y.ndim, detectors=best[0], angles=best[1])

    def _without_dead_pixels(
        self, y: Tensor, weights: Tensor, axes: Axes, recording: Recording
    ) -> tuple[Tensor, Tensor]:
        """They are interpolated for the first guess, and given next to no weight."""
        seen = y.isfinite()
        if self.mask is not None:
            seen = seen & self._working(y, axes, recording.data.shape)
        if not seen.any():
            raise ValueError("has no finite value on a pixel that works; see `mask` and `flats`")
        seen = seen & ~sinograms.stuck(sinograms.filled(y, seen))
        if seen.all():
            return y, weights
        recording.notes.append(f"{int((~seen).sum())} dead or stuck values left out; see `mask`")
        return sinograms.filled(y, seen), torch.where(seen, weights, 1e-8 * weights[seen].mean())

    def _working(self, y: Tensor, axes: Axes, shape: Shape) -> Tensor:
        mask = self._needs("mask").to(y.device) != 0
        view = [1 if axis == axes.places["angles"] else n for axis, n in enumerate(shape)]
        for sizes in (shape, view):
            if mask.squeeze().shape == tuple(n for n in sizes if n > 1):
                return axes.arrange(mask.reshape(sizes), "detectors", "angles")
        if mask.numel() == y.shape[-2]:
            return mask.reshape(-1, 1)
        if mask.shape in (y.shape[-2:], y.mT.shape[-2:]):
            return mask if mask.shape == y.shape[-2:] else mask.T
        raise ValueError(f"`mask` has shape {tuple(mask.shape)}, but the data have {tuple(shape)}")

    def _geometry(
        self, y: Tensor, degrees: Tensor, circle: bool, notes: list[str]
    ) -> tuple[LinearOperator, Shape]:
        """The projector, and how much of its image to keep."""
        detectors, center = y.shape[-2], self.center
        if center is None and (center := sinograms.rotation_axis(y, degrees)) is None:
            notes.append("the scan does not show its axis: taken in the middle; give `center`")
        elif self.center is None and center != detectors // 2:
            center = round(center, 2)
            notes.append(f"axis of rotation at detector {center}; else give `center`")
        if self.shape is not None:
            return Radon(self.shape[-2:], degrees, self.circle, center, detectors), tuple(
                self.shape[-2:]
            )
        if sinograms.is_truncated(y):
            notes.append(
                "the object is wider than the detector: solved on a larger grid; see `shape`"
            )
            return Radon((3 * detectors // 2,) * 2, degrees, False, center, detectors), (
                detectors,
            ) * 2
        side = math.floor(detectors / math.sqrt(2))
        if not circle:  # is there mass on rays that would miss the square within the circle?
            turn = degrees.to(y).deg2rad()
            reach = side / 2 * (turn.cos().abs() + turn.sin().abs()) + 1
            middle = detectors // 2 if center is None else center
            outside = (torch.arange(detectors, device=y.device)[:, None] - middle).abs() > reach
            views = sinograms.mean_slice(y)
            noise = 1.5 * views[outside].abs().median().nan_to_num()
            stray = (views * outside).sum(0) - 4 * noise * outside.sum(0) ** 0.5
            circle = bool((stray > 0.004 * views.sum(0).mean()).any())
        side = detectors if circle else side
        notes.append(f"slices of {side} x {side}; see `circle` and `shape`")
        return Radon((side, side), degrees, circle, center, detectors), (side, side)


def _even_angles(y: Tensor, notes: list[str]) -> Tensor:
    count = y.shape[-1]
    steps = count - sinograms.ends_where_it_began(y)
    turn = 360 if sinograms.is_full_turn(y[..., :steps]) else 180
    degrees = torch.arange(count) * (turn / steps)
    notes.append(f"{count} angles from 0 to {degrees[-1]:.4g} degrees; else give `angles`")
    return degrees


def _is_bright_outside(data: Tensor) -> bool:
    """Whether, along some axis, both ends are at the top of the range: air, in intensities."""
    data = data.nan_to_num(0, 0, 0)
    some = data.flatten()[:: data.numel() // 10**6 + 1]
    low, high = some.quantile(some.new_tensor([0.05, 0.95]))
    ends = [data.select(a, end).median() for a in range(data.ndim) for end in (0, -1)]
    bright = max(min(pair) for pair in zip(ends[::2], ends[1::2]))
    dark = min(ends) - low < 0.1 * (high - low)
    return bool(low >= 0 and not dark and bright - low > 0.8 * (high - low) > 0)
