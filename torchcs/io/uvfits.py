"""Visibilities in UVFITS, through astropy."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _checks as checks
from .._files import quietly
from .limits import affordable

_TOTAL_INTENSITY = ((1,), (-1, -2), (-5, -6))  # Stokes I; RR and LL; XX and YY


class Visibilities(NamedTuple):
    """Stokes I, one entry for each time, baseline and frequency that is not flagged."""

    uv: np.ndarray  # (n, 2), in wavelengths towards the east and the north
    values: np.ndarray  # V = integral of I exp(+2 pi i (u l + v m)), in Jy
    weights: np.ndarray  # one over the variance of the real part, up to a factor
    tracks: np.ndarray  # equal for entries of one baseline and frequency
    seconds: np.ndarray
    cards: dict[str, Any]  # for the image's header


def read(path: Path) -> Visibilities:
    fits = checks.optional("astropy.io.fits", "formats")
    with quietly(), fits.open(path, memmap=False) as units:
        if not isinstance(units[0], fits.GroupsHDU):
            raise ValueError("is a FITS file, but holds no visibilities")
        header = units[0].header
        affordable((units[0].size,), 8)
        if units[0].size > path.stat().st_size:
            raise ValueError("the file is truncated")
        groups = units[0].data
        axes = {str(header.get(f"CTYPE{n}")).strip(): n for n in range(2, header["NAXIS"] + 1)}
        if missing := {"COMPLEX", "STOKES", "FREQ"} - axes.keys():
            raise ValueError(f"has no axis named {' or '.join(sorted(missing))}")
        frequencies = _frequencies(units, _coordinates(header, axes["FREQ"]))
        # FITS counts its axes from the last; any that are not named here have length 1.
        order = [axes[name] for name in ("IF", "FREQ", "STOKES", "COMPLEX") if name in axes]
        data = np.moveaxis(groups.data, [1 - n for n in order], range(-len(order), 0))
        data = data.reshape(len(groups), frequencies.size, *data.shape[-2:]).astype(np.float64)
        values, weights = _total_intensity(data, _coordinates(header, axes["STOKES"]))
        found = {name.split("-")[0]: groups.par(name) for name in set(groups.parnames)}
    if missing := {"UU", "VV"} - found.keys():
        raise ValueError(f"has no parameter named {' or '.join(sorted(missing))}")
    for name, things in (("SOURCE", "sources"), ("FREQSEL", "frequency set-ups")):
        if len(np.unique(found.get(name, 0))) > 1:
            raise ValueError(f"holds several {things}; split off one of them")
    uv = np.stack([found["UU"], found["VV"]], -1).astype(np.float64)[:, None] * frequencies[:, None]
    pairs = found.get(
        "BASELINE", 2048.0 * found.get("ANTENNA1", np.arange(len(uv))) + found.get("ANTENNA2", 0)
    )
    tracks = np.unique(pairs, return_inverse=True)[1][:, None] * len(frequencies) + np.arange(
        len(frequencies)
    )
    days = np.asarray(found.get("DATE", np.zeros(len(uv))), np.float64)
    kept = (weights > 0) & np.isfinite(uv).all(-1) & uv.any(-1) & np.isfinite(days)[:, None]
    if not kept.any():
        raise ValueError("has no visibility that is not flagged")
    seconds = np.broadcast_to(86400 * (days - np.nanmin(days))[:, None], kept.shape)
    cards = _cards(header, axes) | {"FREQ": float(frequencies.mean())}
    return Visibilities(uv[kept], values[kept], weights[kept], tracks[kept], seconds[kept], cards)


def _coordinates(header: Any, axis: int) -> np.ndarray:
    steps = np.arange(1, header[f"NAXIS{axis}"] + 1) - header.get(f"CRPIX{axis}", 1)
    return header[f"CRVAL{axis}"] + steps * header.get(f"CDELT{axis}", 1)


def _frequencies(units: Any, channels: np.ndarray) -> np.ndarray:
    """Of each channel of each band, in Hz."""
    if "AIPS FQ" not in units:
        return channels
    bands = units["AIPS FQ"].data[0]
    offsets = np.ravel(bands["IF FREQ"])[:, None]
    if len(channels) == 1 or "CH WIDTH" not in bands.array.names:
        return (offsets + channels).ravel()
    widths = np.ravel(bands["CH WIDTH"])[:, None]
    # Each band has its own width of a channel, and its own direction.
    return (offsets + channels[0] + np.arange(len(channels)) * widths).ravel()


def _total_intensity(data: np.ndarray, codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the parallel hands. Where one is flagged, the other stands for both."""
    hands = next(
        (found for kind in _TOTAL_INTENSITY if (found := np.isin(codes.round(), kind)).any()), None
    )
    if hands is None:
        raise ValueError("has neither Stokes I nor a parallel hand (RR, LL, XX, YY)")
    data = data[:, :, hands]
    weights = data[..., 2] if data.shape[-1] > 2 else np.ones(data.shape[:-1])
    good = (weights > 0) & np.isfinite(data).all(-1)
    count = good.sum(-1).clip(1)
    values = np.where(good, data[..., 0] + 1j * data[..., 1], 0).sum(-1) / count
    variance = (good / np.where(good, weights, 1)).sum(-1) / count**2
    return values, good.any(-1) / np.where(variance > 0, variance, 1)


def _cards(header: Any, axes: dict[str, int]) -> dict[str, Any]:
    cards = {name: header[name] for name in ("OBJECT", "TELESCOP", "DATE-OBS") if name in header}
    for number, name in enumerate(("RA", "DEC"), 1):
        place = header.get(f"CRVAL{axes[name]}") if name in axes else header.get(f"OBS{name}")
        cards[f"CRVAL{number}"] = float(place or 0)
    equinox = float(str(header.get("EQUINOX", header.get("EPOCH", 2000))).lstrip("JB"))
    system = header.get("RADESYS", "FK4" if equinox < 1984 else "FK5")
    return cards | {"EQUINOX": equinox, "RADESYS": str(system).upper()}
