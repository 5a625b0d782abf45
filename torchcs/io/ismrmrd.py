"""ISMRMRD raw data (Inati et al. 2017), and the header that fastMRI files borrow from it."""

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from .. import _checks as checks
from . import hdf5
from .limits import affordable
from .readouts import Raw, Readout, assemble, unsupported

_NOT_IMAGES = "NAVIGATION_DATA PHASECORR_DATA HPFEEDBACK_DATA DUMMYSCAN_DATA RTFEEDBACK_DATA"
_NOT_IMAGES += " SURFACECOILCORRECTIONSCAN_DATA PHASE_STABILIZATION_REFERENCE PHASE_STABILIZATION"
_COUNTERS = {"slice": "slice", "echo": "contrast", "set": "set"}
_COUNTERS |= {"repetition": "repetition", "phase": "phase"}


def _text(dataset: Any) -> bytes:
    affordable(dataset.shape, dataset.dtype.itemsize)
    hdf5.check_heaps(Path(dataset.file.filename))
    text = np.ravel(dataset[()])[0]
    return text.encode() if isinstance(text, str) else bytes(text)


class _Header:
    def __init__(self, dataset: Any) -> None:
        self.root = ElementTree.fromstring(_text(dataset))

    def find(self, path: str) -> str | None:
        """Something about the first encoding, in any namespace."""
        found = self.root.find("/".join(f"{{*}}{part}" for part in f"encoding/{path}".split("/")))
        return None if found is None else (found.text or "").strip()

    def sizes(self, path: str) -> np.ndarray:
        return np.array([float(self.find(f"{path}/{axis}") or 0) for axis in "xyz"])


def group_in(path: Path) -> str | None:
    """The group that holds raw data, if this is such a file."""
    import h5py

    with h5py.File(path, "r") as file:
        own = (name for name in file if isinstance(file.get(name, getlink=True), h5py.HardLink))
        groups = (name for name in own if isinstance(file[name], h5py.Group))
        return next((name for name in groups if {"xml", "data"} <= set(file[name])), None)


def fastmri_shape(path: Path) -> tuple[int, ...] | None:
    """For a fastMRI file, the shape of its images, or `()` if it does not say; else `None`."""
    import h5py

    with h5py.File(path, "r") as file:
        for name in ("reconstruction_rss", "reconstruction_esc"):
            if isinstance(file.get(name), h5py.Dataset):
                return file[name].shape[-2:]
        if "ismrmrd_header" not in file:
            return None
        try:
            shape = _Header(file["ismrmrd_header"]).sizes("reconSpace/matrixSize")[:2]
        except ElementTree.ParseError:
            return ()
    return tuple(map(int, shape)) if shape.all() else ()


def read(path: Path, group: str) -> Raw:
    import h5py

    library = checks.optional("ismrmrd", "mri")
    with h5py.File(path, "r") as file:
        header, stored = _Header(file[group]["xml"]), file[group]["data"]
        kind = header.find("trajectory") or "cartesian"
        if kind == "epi":
            raise unsupported("an EPI scan")
        if header.find("parallelImaging/multiband") is not None:
            raise unsupported("a simultaneous multi-slice scan")
        affordable(stored.shape, 4 * stored.dtype.itemsize)
        records = stored[()]
    heads = records["head"]
    if (2 * heads["active_channels"].astype(int) * heads["number_of_samples"]).tolist() != [
        len(data) for data in records["data"]
    ]:
        raise ValueError("is damaged: a readout is not of the length that its header says")
    centres = [header.find(f"encodingLimits/kspace_encoding_step_{n}/center") for n in "12"]
    encoded, image = (header.sizes(f"{part}Space/matrixSize") for part in ("encoded", "recon"))
    middle = [int(centre or n // 2) for centre, n in zip(centres, encoded[1:])]
    apart = header.find("parallelImaging/calibrationMode") in ("separate", "external")
    readouts = [_readout(library, record, middle, kind, apart) for record in records]
    # The grid on which a pixel is as large as the protocol asks.
    views = [header.sizes(f"{part}Space/fieldOfView_mm") for part in ("encoded", "recon")]
    known = (views[0] > 0) & (views[1] > 0) & (image > 0)
    grid = np.where(known, image * views[0] / np.where(known, views[1], 1), encoded).round()
    sizes: Any = (tuple(map(int, n)) for n in (grid, np.where(image > 0, image, grid)))
    return assemble([r for r in readouts if r is not None], *sizes)


def _readout(library: Any, record: Any, middle: list[int], kind: str, apart: bool) -> Any:
    head = library.AcquisitionHeader.from_buffer_copy(record["head"].tobytes())

    def flagged(name: str) -> bool:
        return head.is_flag_set(getattr(library, f"ACQ_IS_{name}"))

    kept = slice(head.discard_pre, head.number_of_samples - head.discard_post)
    data = record["data"].view(np.complex64).reshape(head.active_channels, -1)[:, kept]
    if flagged("NOISE_MEASUREMENT"):
        return Readout(data, "noise", (0, 0, 0), {})
    if flagged("REVERSE"):
        raise unsupported("a scan with reversed readouts, as in EPI")
    only_for_maps = flagged("PARALLEL_CALIBRATION") and not flagged(
        "PARALLEL_CALIBRATION_AND_IMAGING"
    )
    if any(map(flagged, _NOT_IMAGES.split())) or (only_for_maps and kind != "cartesian"):
        return None
    if head.encoding_space_ref and not only_for_maps:
        raise unsupported("a scan with several encodings")
    points = None
    if kind != "cartesian":
        if head.trajectory_dimensions not in (2, 3):
            raise unsupported(f"a {kind} scan without its trajectory")
        points = record["traj"].reshape(head.number_of_samples, head.trajectory_dimensions)[kept]
    index, centre = head.idx, head.center_sample or head.number_of_samples // 2
    start = index.kspace_encode_step_1 - middle[0], index.kspace_encode_step_2 - middle[1]
    counters = {name: getattr(index, field) for name, field in _COUNTERS.items()}
    role = "calibration" if only_for_maps and apart else "image"
    return Readout(
        data, role, (head.discard_pre - centre, *start), counters, (*head.position,), points
    )
