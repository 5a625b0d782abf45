"""Visibilities, from a UVFITS file to a place on the sky."""

import numpy as np
import pytest
import torch
from astropy import units, wcs
from astropy.coordinates import SkyCoord
from astropy.io import fits

import torchcs as cs
from torchcs.cli import main
from torchcs.instruments import Radio

ARCSEC = np.radians(1 / 3600)
RADIO = Radio((24, 20), "1arcsec")


def write(name="a.uvfits", stokes=-1, spoil=None, source=(5, -3)):
    """2 Jy, so many arcseconds east and north, in two bands of two channels."""
    random = np.random.default_rng(0)
    tracks = random.normal(size=(40, 1, 2)) * 2e-5 + np.arange(3)[:, None] * 1e-9
    seconds = tracks.reshape(-1, 2).clip(-5e-5, 5e-5)
    hertz = 1.4e9 + np.array([[0.0], [3e8]]) + [0, 1e8]
    turns = (seconds @ source)[:, None, None] * ARCSEC * hertz
    hands = 2 * np.exp(2j * np.pi * turns)[..., None] + [0.5, -0.5, 7, 7]  # polarised
    hands = hands + 0.01 * random.normal(size=hands.shape)
    data = np.stack([hands.real, hands.imag, np.full(hands.shape, 1e4)], -1)
    data[::7, 0, 1], data[3, 1, 0] = (99, 99, -1), np.nan
    data = spoil(data) if spoil else data
    parameters = [
        *seconds.T,
        0 * seconds[:, 0],
        257.0 + np.arange(120) // 3,
        np.arange(120) % 3 * 1e-4,
    ]
    names = ["UU---SIN", "VV---SIN", "WW---SIN", "BASELINE", "DATE"]
    unit = fits.GroupsHDU(
        fits.GroupData(data[:, None, None], parnames=names, pardata=parameters, bitpix=-32)
    )
    axes = [("COMPLEX", 1, 1), ("STOKES", stokes, -1), ("FREQ", 1.4e9, 1e8), ("IF", 1, 1)]
    for axis, (kind, value, step) in enumerate([*axes, ("RA", 150.0, 1), ("DEC", 60.0, 1)], 2):
        unit.header.update({f"CTYPE{axis}": kind, f"CRVAL{axis}": value, f"CDELT{axis}": step})
        unit.header[f"CRPIX{axis}"] = 1
    bands = fits.BinTableHDU.from_columns(
        [fits.Column("IF FREQ", "2D", array=[[0, 3e8]])], name="AIPS FQ"
    )
    fits.HDUList([unit, bands]).writeto(name, overwrite=True)
    return name


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(("stokes", "size"), [(-1, "1arcsec"), (-5, "1000mas")])
def test_a_point_source_lands_on_its_place_in_the_sky(stokes, size):
    line = (
        f"reconstruct {write(stokes=stokes)} --sensing radio --shape 24 20 --pixel-size {size} -o"
    )
    assert main([*line.split(), "a.fits"]) == 0
    image, header = fits.getdata("a.fits", header=True)
    row, column = np.unravel_index(image.argmax(), image.shape)
    truth = SkyCoord(150, 60, unit="deg", frame="fk5").spherical_offsets_by(
        5 * units.arcsec, -3 * units.arcsec
    )
    assert wcs.WCS(header).pixel_to_world(column, row).separation(truth).arcsec < 0.01
    assert image.max() == pytest.approx(2, rel=0.05) and image.sum() == pytest.approx(2, rel=0.05)
    assert header["BUNIT"] == "Jy/pixel" and header["CDELT1"] < 0 < header["CDELT2"]
    assert (row, column) == (12 - 3, 10 - 5)  # south is down in a viewer of FITS, and east is left


def test_a_picture_has_north_up():
    cs.save("a.png", cs.reconstruct(write(), RADIO))
    line = "reconstruct a.uvfits --sensing radio --shape 24 20 --pixel-size 1arcsec -o b.png"
    assert main(line.split()) == 0
    for name in ("a.png", "b.png"):
        assert divmod(int(cs.load(name).argmax()), 20) == (23 - 9, 5)


def test_uncalibrated_phases_warn():
    def turned(data):
        phases = np.random.default_rng(1).random(40).repeat(3)[:, None, None, None]
        values = (data[..., 0] + 1j * data[..., 1]) * np.exp(2j * np.pi * phases)
        return np.stack([values.real, values.imag, data[..., 2]], -1)

    with pytest.warns(UserWarning, match="must be calibrated"):
        RADIO.prepare(cs.instruments.Recording(write(spoil=turned)))


@pytest.mark.parametrize(
    ("options", "instrument", "message"),
    [
        ({"spoil": lambda data: data * [1, 1, -0.0]}, RADIO, "flagged"),
        ({"stokes": -7}, RADIO, "parallel hand"),
        ({}, Radio((24, 20), "2"), "with its unit"),
        ({}, Radio((24, 20), "1deg"), "too large"),
        ({}, Radio((24, 20), "1uas"), "resolves the field"),
    ],
)
def test_bad_input_names_its_cause(options, instrument, message):
    with pytest.raises(ValueError, match=message):
        cs.reconstruct(write(**options), instrument)


def test_m87_is_a_ring(data):
    from experiments import rings

    x = cs.reconstruct(data / "radio/m87_selfcal.uvfits", Radio((64, 64), "2uas")).x
    across, depth, south = rings.measure(x)
    assert 36 < 2 * across < 48 and depth < 0.2 and south > 1.2 and torch.all(x >= 0)
