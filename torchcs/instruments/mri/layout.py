"""The axes of k-space: by the user's option, the format's convention, or the data's evidence."""

import itertools
import warnings
from typing import Any

import torch
from torch import Tensor

from ... import _checks as checks
from ..._files import reading
from ..._tensors import complex_type, last_axes
from ...io import bart, ismrmrd, siemens
from ...io.arrays import ending
from ...io.headers import Header, slices_on
from ...io.readouts import Raw
from ...io.recording import Recording
from ..axes import Axes
from . import evidence, trajectories
from .kspace import KSpace, Step


def is_hdf5(recording: Recording) -> bool:
    return recording.path is not None and ending(recording.path) in (".h5", ".hdf5")


def fastmri_shape(recording: Recording) -> tuple[int, ...] | None:
    if not is_hdf5(recording) or recording.key != "kspace":
        return None
    with reading(recording.path) as file:
        return ismrmrd.fastmri_shape(file)


def raw_data(recording: Recording) -> Raw | None:
    """The readouts of a scanner's own file, if it is one."""
    if recording.path is None or recording.key or recording.path.is_dir():
        return None
    with reading(recording.path) as file:
        if ending(file) == ".dat":
            return siemens.read(file)
        group = ismrmrd.group_in(file) if ending(file) in (".h5", ".hdf5", ".mrd") else None
        return None if group is None else ismrmrd.read(file, group)


def is_a_stack(mri: Any, recording: Recording, shape: tuple[int, ...]) -> bool:
    """Whether a file's first axis is the batch, judged by a few of its rows."""
    places = 0, shape[0] // 4, shape[0] // 2
    rows = [recording._part(slice(i, i + 1)) for i in places]
    first, quarter, middle = (float(row.data.nan_to_num(0, 0, 0).abs().max()) for row in rows)
    if max(first, middle) >= 5 * quarter:  # as along an axis of k-space
        return False
    with warnings.catch_warnings(action="ignore"):
        found = Layout(mri, rows[2])
    return 0 in found.axes.batch and (found.coil is not None or mri.coils == 1)


class Layout:
    """Which axes of the user's array are the samples, the coils and time."""

    def __init__(self, mri: Any, recording: Recording) -> None:
        self.mri, self.notes, self.raw = mri, recording.notes, raw_data(recording)
        self.bart = recording._from_bart and mri.coil_axis is None
        self.wanted, self.coil, self.time = fastmri_shape(recording), mri.coil_axis, mri.time_axis
        self.points = None if mri.trajectory is None else trajectories.coordinates(mri)
        self.data = data = self._from_raw(self.raw) if self.raw else self._complex(recording)
        self.clean = data if data.sum().isfinite() else torch.where(data.isfinite(), data, 0)
        if not self.clean.any():
            checks.coefficients("k-space", data.reshape(-1), 1)
        if self.bart:
            self._as_bart()
        elif self.raw is None:
            self._as_array(recording.key == "kspace" and is_hdf5(recording))
        self.names = [f"k{place}" for place in range(len(self.samples))]
        known = dict(zip(self.names, self.samples))
        self.axes = Axes(self.data.ndim, coil=self.coil, time=self.time, **known)

    def _from_raw(self, raw: Raw) -> Tensor:
        self.mri._ignores("coil_axis", "ndim", "trajectory")
        self.coil, self.wanted, self.points = len(raw.axes), raw.shape, None
        self.samples = list(range(self.coil + 1, raw.kspace.ndim))
        self.time = self.coil - 1 if self.time is None else self.time
        if listed := [f"{n} {name}s" for name, n in raw.axes.items() if n > 1]:
            self.notes.append(f"the first axes are {', '.join(listed)}; see `time_axis`")
        return torch.from_numpy(raw.kspace)

    def _complex(self, recording: Recording) -> Tensor:
        y = recording.data
        if self.bart:
            return bart.padded(y.to(complex_type(y.dtype)))
        given = Axes(y.ndim, coil=self.coil, time=self.time).places
        self.coil, self.time = given.get("coil"), given.get("time")
        pairs = [] if y.is_complex() or y.ndim < 2 else [a for a, n in enumerate(y.shape) if n == 2]
        if not pairs:
            if not (y.is_complex() or recording._from_bart):
                warnings.warn("k-space has no imaginary part; is this an image?", stacklevel=2)
            return y.to(complex_type(y.dtype))
        axis = ([a for a in pairs if a not in given.values()] or pairs)[-1]
        self.notes.append(f"real and imaginary parts on axis {axis}")
        # An option that counts from the end may have left that axis out of the count.
        self.coil, self.time = (
            None if a is None else a - (a > axis or a == axis == y.ndim - 1)
            for a in (self.coil, self.time)
        )
        return torch.complex(*y.unbind(axis))

    def _as_bart(self) -> None:
        sizes, self.coil = self.data.shape, bart.COILS
        self.samples = [axis for axis in range(3) if sizes[axis] > 1] or [0]
        if self.points is None:
            if len(self.samples) > (self.mri.ndim or 3):
                self.samples = evidence.fourier_axes(self.clean, self.samples, self.mri.ndim)
            self._check_samples()
        self.time = bart.TIME if self.time is None else self.time
        if self.points is not None and self.mri._files["trajectory"]._from_bart:
            self.points = bart.padded(self.points.movedim(-1, 0), 17).movedim(0, -1)

    def _as_array(self, named_as_fastmri: bool) -> None:
        y = self.clean
        free = [axis for axis in range(y.ndim) if axis not in (self.coil, self.time)]
        if self.points is not None:
            self.points = self.points.squeeze(tuple(range(self.points.ndim - 1)))
            self.samples, taken = trajectories.sample_axes(
                self.points, y.shape, self.coil, self.time
            )
            self.points = torch.stack([self._placed(p, taken) for p in self.points.unbind(-1)], -1)
            free = [axis for axis in free if axis not in taken]
        else:
            if len(free) < (self.mri.ndim or 2):
                raise ValueError(
                    f"has shape {tuple(y.shape)}: too few axes for k-space; see `ndim`"
                )
            if self.wanted and not self.mri.ndim and self.coil is None:  # as the format says
                self.samples = free[-len(self.wanted) :]
            else:
                self.samples = evidence.fourier_axes(y, free, self.mri.ndim)
            self._tell_of_samples(free)
        others = [axis for axis in free if axis not in self.samples]
        if self.coil is not None or self.mri.coils == 1 or not others:
            return
        if self.wanted is not None:  # fastMRI: (slices, [coils,] H, W)
            self.coil = others[-1] if y.ndim - len(self.samples) > 1 else None
            return
        self._find_coils(others, named_as_fastmri and len(others) == 1)

    def _tell_of_samples(self, free: list[int]) -> None:
        samples = self.samples
        if self.mri.ndim is None and len(samples) == 3:
            self.notes.append(f"a volume, on axes {tuple(samples)}; else give `ndim`")
        elif samples != free[-len(samples) :]:
            self.notes.append(f"k-space on axes {tuple(samples)}; else give `coil_axis`")
        self._check_samples()

    def _check_samples(self) -> None:
        y, samples = self.clean, self.samples
        peaks = {axis: evidence.peakedness(y, axis) for axis in samples if y.shape[axis] > 2}
        if len(peaks) < 2 or peaks[flat := min(peaks, key=peaks.__getitem__)] > 2:
            return
        if max(peaks.values()) > 15:
            differ = not evidence.share_a_mask(y.movedim(flat, 0))
            reason = "the masks differ along it, and " * differ + "it has no peak"
            instead = "For frames give `time_axis`, and for slices `ndim` 2"
            instead = "For spokes give their `trajectory`" if len(samples) == 2 else instead
            warnings.warn(
                f"axis {flat} does not look like k-space: {reason}. {instead}", stacklevel=2
            )

    def _find_coils(self, others: list[int], slices_if_unsure: bool) -> None:
        y = self.clean
        before = [axis for axis in others if axis < self.samples[0]]
        ranked = [*before[::-1], *others[len(before) :]]
        ranked = ranked if len(before) == len(others) else ranked[::-1]
        long = [axis for axis in ranked if y.shape[axis] > 1]
        verdicts = {axis: self._are_coils(axis) for axis in long}
        likely = [axis for axis in long if verdicts[axis]]
        likely += [] if slices_if_unsure else [axis for axis in long if verdicts[axis] is None]
        if likely:
            self.coil = likely[0]
            self.notes.append(
                f"{y.shape[self.coil]} coils on axis {self.coil}; else give `coil_axis`"
            )
        elif long:
            self.notes.append(
                "one coil, and images that are solved apart; else give `coil_axis` or `time_axis`"
            )
        elif before:
            self.coil = before[-1]

    def _are_coils(self, axis: int) -> bool | None:
        if self.mri.maps is not None:  # then there are coils, as many as have maps
            return self.clean.shape[axis] in self.mri.maps.shape or None
        if self.points is not None:
            return None
        y = self.clean.movedim([axis, *self.samples], list(last_axes(len(self.samples) + 1)))
        y = y.reshape(-1, *y.shape[-len(self.samples) - 1 :])
        y = y[y.abs().flatten(1).amax(1).argmax()]
        corner = [a for a in range(1, y.ndim) if evidence.has_dc_in_corner(y, a)]
        return evidence.are_coils(torch.fft.fftshift(y, corner) if corner else y)

    def arranged(self, array: Tensor) -> Tensor:
        """An array with the data's axes as `(*batch, frames, coils, *samples)`."""
        array = self.axes.arrange(array, "time", "coil", *self.names)
        return array.squeeze(tuple(self._idle))

    @property
    def _idle(self) -> list[int]:
        """The places in the batch of BART's unused dimensions."""
        sizes = [self.data.shape[axis] for axis in self.axes.batch]
        return [place for place, n in enumerate(sizes) if n == 1 and self.bart]

    def matched(self, name: str, array: Tensor, needed: list[int]) -> Tensor | None:
        """An array that goes with the data, on their axes; those that it lacks have length 1.

        Its own axes are in the data's order, or in the usual one.
        """
        sizes, places = self.data.shape, self.axes.places
        if self.bart and self.mri._files[name]._from_bart:
            if all(n in (1, m) for n, m in zip(bart.padded(array).shape, sizes)):
                return bart.padded(array)
            array = array.squeeze()
        usual = [
            *self.axes.batch,
            *(places[n] for n in ("time", "coil", *self.names) if n in places),
        ]
        fits = [
            (own, axes)
            for own in (array, array.squeeze())
            for order in (sorted(usual), usual, sorted(usual, key=lambda axis: axis == self.coil))
            for axes in itertools.combinations(order[::-1], own.ndim)
            if set(needed) <= set(axes)
            and all(n in (1, sizes[axis]) for n, axis in zip(own.shape[::-1], axes))
        ]
        placed = [self._placed(own, axes[::-1]) for own, axes in fits[:200]]

        def merit(array: Tensor) -> tuple[int, bool, int]:
            """The most axes of k-space; then, for a mask, the most of the measured samples."""
            on_coils = self.coil is not None and array.shape[self.coil] > 1
            kept = 0 if needed else int(((array != 0) & (self.clean != 0)).sum())
            return sum(array.shape[axis] > 1 for axis in self.samples), not on_coils, kept

        return max(placed, key=merit, default=None)

    def _placed(self, array: Tensor, axes: tuple[int, ...]) -> Tensor:
        padded = array.reshape(*array.shape, *[1] * (self.data.ndim - array.ndim))
        return padded.movedim(tuple(range(array.ndim)), axes)

    def _mask(self) -> Tensor:
        mask = self.matched("mask", self.mri.mask, [])
        if mask is None or all(mask.shape[axis] == 1 for axis in self.samples):
            shape = tuple(self.data.shape[axis] for axis in self.samples)
            raise ValueError(
                f"`mask` has shape {tuple(self.mri.mask.shape)}, but k-space has {shape}"
            )
        along = [axis for axis in self.samples if mask.shape[axis] > 1]
        if self.mri.mask.ndim == 1 and sum(n == mask.numel() for n in self.data.shape) > 1:
            self.notes.append(f"`mask` along axis {along[0]}; else give it more axes")
        return self.arranged(mask).narrow(-len(self.samples) - 1, 0, 1)

    def _maps(self, k: KSpace) -> Tensor:
        """`(*batch, frames, sets, coils, *image)`."""
        maps, image = self.mri.maps, k.grid if k.trajectory is None else k.shape or ()
        found = None
        if self.mri._files["maps"]._from_bart:
            space = [f"x{axis}" for axis, n in enumerate(maps.shape[:3]) if n > 1]
            known = {name: int(name[1]) for name in space}
            axes = Axes(16, coil=bart.COILS, sets=bart.SETS, time=bart.TIME, **known)
            found = axes.arrange(bart.padded(maps), "time", "sets", "coil", *space)
            found = found.squeeze(tuple(range(len(axes.batch))))
        elif k.trajectory is not None:
            found = (
                maps if maps.shape[-len(image) :] == image else maps.movedim(-1, -len(image) - 1)
            )
            found = found.unsqueeze(-len(image) - 2).unsqueeze(-len(image) - 2)
        else:
            needed = self.samples + ([] if self.coil is None else [self.coil])
            ways = [[maps], *(maps.unbind(axis) for axis in (0, -1) if maps.shape[axis] == 2)]
            for sets in ([self.matched("maps", one, needed) for one in way] for way in ways):
                if found is None and None not in sets:
                    found = torch.stack([self.arranged(one) for one in sets], -k.samples - 2)  # type: ignore[arg-type]
        outer = () if found is None else found.shape[: -len(image) - 2]
        fits = all(n in (1, m) for n, m in zip(outer[::-1], (k.frames, *k.batch[::-1])))
        if found is None or not fits or found.shape[len(outer) + 1 :] != (k.coils, *image):
            raise ValueError(
                f"`maps` has shape {tuple(maps.shape)}, but there are {k.coils} coils and images "
                f"of {tuple(image)}; see `coil_axis`"
            )
        return found.reshape(*[1] * (len(k.batch) + 1 - len(outer)), *found.shape).to(k.y)

    def kspace(self) -> KSpace:
        mri, raw = self.mri, self.raw
        if raw is not None and raw.trajectory is not None:
            self.points = torch.from_numpy(raw.trajectory.copy()).unsqueeze(self.coil or 0)
        k = KSpace(self.arranged(self.data), len(self.samples), self.notes, self._way_back())
        k.standard = self.bart or self.wanted is not None
        k.shape = tuple(mri.shape) if mri.shape else self.wanted or None
        if raw is not None:
            k.noise = None if raw.noise is None else torch.from_numpy(raw.noise)
            if raw.calibration is not None:
                k.reference = self.arranged(torch.from_numpy(raw.calibration))
        if self.points is not None:
            trajectories.attach(k, self._on_the_datas_axes(self.points), mri.trajectory_units)
        elif mri.mask is not None:
            k.mask = self._mask().to(k.y.device)
        k.maps = None if mri.maps is None else self._maps(k)
        if self.bart:
            space = self.samples if k.trajectory is None else range(k.trajectory.shape[-1])
            batch = [a for a in (*self.axes.batch, self.time) if self.data.shape[a] > 1]
            k.header = Header("bart", [*batch, *space])
        elif self.points is None and len(self.samples) > 1:
            kept = [axis for axis in range(self.data.ndim) if axis != self.coil]
            k.header = slices_on(*(kept.index(a) - len(kept) for a in sorted(self.samples)[-2:]))
        return k

    def _on_the_datas_axes(self, points: Tensor) -> Tensor:
        """The trajectory as `(*batch, frames, *samples, coordinates)`."""
        parts: list[Any]
        if points.ndim == self.data.ndim + 1:
            fits = all(n in (1, m) for n, m in zip(points.shape, self.data.shape))
            parts = list(points.unbind(-1)) if fits else [None]
        else:
            parts = [self.matched("trajectory", part, self.samples) for part in points.unbind(-1)]
        if parts[0] is None or any(parts[0].shape[a] != self.data.shape[a] for a in self.samples):
            raise trajectories.misfit(points, self.data.shape)
        parts = [self.arranged(part).select(-len(self.samples) - 1, 0) for part in parts]
        return torch.stack(parts, -1)

    def _way_back(self) -> Step:
        """It does not refer to the layout, so that the user's array can be freed."""
        axes, names, count = self.axes, self.names, len(self.axes.batch) - len(self._idle)
        as_bart, raw, still = self.bart, self.raw is not None, self.time is None
        on_grid = self.points is None

        def restore(x: Tensor) -> Tensor:
            image = names if on_grid else ["new"] * (x.ndim - count - 1)
            if as_bart:  # its dimensions are for its own files; in any other the image comes last
                return x.squeeze(count)
            if raw:
                return axes.restore(x, "time", *image).squeeze(count)
            if still:
                return axes.restore(x.squeeze(count), *image)
            return axes.restore(x, "time", *image)

        return restore
