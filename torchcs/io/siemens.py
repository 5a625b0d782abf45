"""Siemens raw data, `.dat`, through twixtools."""

import contextlib
import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from .. import _checks as checks
from .limits import affordable
from .readouts import Raw, Readout, assemble, unsupported

_COUNTERS = {"slice": "Sli", "echo": "Eco", "set": "Set", "repetition": "Rep", "phase": "Phs"}


def read(path: Path) -> Raw:
    """The last measurement in the file, with the noise scan of an earlier one if it has none."""
    twixtools = checks.optional("twixtools", "mri")
    size = affordable((path.stat().st_size,), 3) // 3
    with path.open("rb") as stream, contextlib.redirect_stdout(io.StringIO()):
        newer, spans = _measurements(twixtools, stream, size)
        stream.seek(spans[-1][0])
        protocol = twixtools.twixprot.parse_twix_hdr(stream)
        _refuse_other_kinds(protocol["MeasYaps"])
        *earlier, last = ([*_blocks(twixtools, stream, newer, *span)] for span in spans)
        apart = _setting(protocol["MeasYaps"], "sPat", "ucRefScanMode") > 2  # 2 is "integrated"
        readouts = [r for block in last if (r := _readout(block, apart))]
        if not any(r.role == "noise" for r in readouts):
            noise = (b for blocks in earlier for b in blocks if b.is_flag_set("NOISEADJSCAN"))
            readouts += [_readout(block, apart) for block in noise]
    columns = _setting(protocol["MeasYaps"], "sKSpace", "lBaseResolution")
    grid = [_setting(protocol, "Meas", f"i{axis}FTLength") for axis in ("Ro", "PE", "3D")]
    image = [_setting(protocol, "Config", f"NImage{axis}") for axis in ("Lins", "Par")]
    sizes: Any = tuple(grid), (columns, *image)
    return assemble(readouts, *sizes)


def _setting(protocol: Any, group: str, name: str, default: int = 0) -> int:
    value = protocol.get(group, {}).get(name)
    return int(value, 0) if isinstance(value, str) and value else int(value or default)


def _refuse_other_kinds(settings: dict[str, Any]) -> None:
    if _setting(settings, "sFastImaging", "lEPIFactor") > 1:
        raise unsupported("an EPI scan")
    if _setting(settings, "sSliceAcceleration", "lMultiBandFactor") > 1:
        raise unsupported("a simultaneous multi-slice scan")
    if (kind := _setting(settings, "sKSpace", "ucTrajectory", 1)) != 1:
        name = {2: "radial", 4: "spiral", 8: "BLADE"}.get(kind, "non-Cartesian")
        raise unsupported(f"a {name} scan without its trajectory")


def _measurements(twixtools: Any, stream: Any, size: int) -> tuple[bool, list[tuple[int, int]]]:
    """Whether the software is VD or later, and where each measurement starts and ends."""
    newer, count = twixtools.helpers.idea_version_check(stream)
    spans = [(0, size)]
    if newer:
        entries = np.fromfile(stream, twixtools.hdr_def.MultiRaidFileHeader, 1)[0]["entry"][:count]
        spans = [
            (int(e["off_"]), int(e["off_"]) + int(e["len_"]) if e["len_"] else size)
            for e in entries
        ]
    for start, end in spans or [(size, size)]:
        stream.seek(min(start, size))
        length, buffers = np.frombuffer(stream.read(8).ljust(8, b"\0"), "<u4").tolist()
        if not (0 < buffers < 64 and start + length <= size):
            raise ValueError("is not a Siemens raw file")
        if end > size:
            raise ValueError("the file is truncated")
    return newer, spans


def _blocks(twixtools: Any, stream: Any, newer: bool, start: int, end: int) -> Iterator[Any]:
    """twixtools' own loop goes on past damage, and can go round for ever."""
    stream.seek(start)
    place = start + int.from_bytes(stream.read(4), "little")
    while place + 128 <= end:
        stream.seek(place)
        head = twixtools.mdh_def.Scan_header() if newer else twixtools.mdh_def.VB17_header()
        stream.readinto(head)
        if twixtools.mdh_def.is_flag_set(head, "ACQEND"):
            return
        if not twixtools.mdh_def.is_flag_set(head, "SYNCDATA"):
            affordable((head.UsedChannels, head.SamplesInScan), 8)
        stream.seek(place)
        block = twixtools.mdb.Mdb(stream, newer)
        if (length := int(block.dma_len)) < 128 or (place := place + length) > end:
            break
        yield block
    raise ValueError("is truncated or damaged: a measurement does not reach its end")


def _readout(block: Any, apart: bool) -> Any:
    head = block.mdh
    if block.is_flag_set("NOISEADJSCAN"):
        return Readout(block.data, "noise", (0, 0, 0), {})
    only_for_maps = block.is_flag_set("PATREFSCAN") and not block.is_flag_set("PATREFANDIMASCAN")
    if block.is_flag_set("PHASCOR") or not (block.is_image_scan() or only_for_maps):
        return None
    if block.is_flag_set("REFLECT"):
        raise unsupported("a scan with reversed readouts, as in EPI")
    start = -head.CenterCol, head.Counter.Lin - head.CenterLin, head.Counter.Par - head.CenterPar
    counters = {name: getattr(head.Counter, field) for name, field in _COUNTERS.items()}
    at = head.SliceData.SlicePos
    role = "calibration" if only_for_maps and apart else "image"
    return Readout(block.data, role, start, counters, (at.Sag, at.Cor, at.Tra))
