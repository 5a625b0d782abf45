"""Sinograms and counts as beamlines store them."""

import functools

import h5py
import pytest
import skimage.transform
import tifffile
import torch

import torchcs as cs
from torchcs.cli import main
from torchcs.instruments import Tomography

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
X = 0.1 * cs.phantoms.shepp_logan(48).roll(1, 1)
DEGREES = torch.arange(30) * 6.0
Y = torch.from_numpy(skimage.transform.radon(X.numpy(), DEGREES.numpy(), circle=False))


def score(y, truth=X, **options):
    x = cs.reconstruct(y, Tomography(**options)).x
    assert x.shape == truth.shape and x.min() >= 0
    return float(cs.snr(x, truth, ndim=x.ndim))


@functools.cache
def plain():
    found = score(Y)
    assert found > cs.snr(cs.Radon(X.shape, DEGREES).fbp(Y), X) + 10
    return found


@pytest.mark.parametrize("shift", [0.5, 2.0, -3.3])
def test_the_axis_is_found_or_given(shift):
    y = cs.Radon(X.shape, DEGREES, center=34 + shift)(X)
    result = cs.reconstruct(y, Tomography())
    found = float(next(note for note in result.notes if "`center`" in note).split()[5].strip(";"))
    assert found == pytest.approx(34 + shift, abs=0.06)
    assert min(cs.snr(result.x, X), score(y, center=34 + shift)) > plain() - 3


def test_a_whole_shift_of_the_axis_moves_the_sinogram():
    A = cs.Radon(X.shape, DEGREES, center=36, detectors=70)
    torch.testing.assert_close(A(X)[2:], Y, atol=1e-4, rtol=0)


def test_the_axis_of_an_object_wider_than_the_detector():
    x, degrees = cs.phantoms.photograph("camera", 64), torch.arange(91) * 2.0
    y = cs.Radon(x.shape, degrees, center=22.4, detectors=40)(x)
    assert cs.calibration.sinograms.rotation_axis(y, degrees) == pytest.approx(22.4, abs=0.3)


def test_an_object_that_fills_the_detector_needs_no_option():
    assert score(cs.Radon(X.shape, DEGREES, circle=True)(X)) > 35


def test_radians_and_either_order():
    result = cs.reconstruct(Y, Tomography(DEGREES.deg2rad()))
    assert any("radians" in note for note in result.notes) and cs.snr(result.x, X) > plain() - 0.1
    assert min(score(Y.T), score(Y.T, angles=DEGREES)) > plain() - 0.1


@pytest.mark.parametrize("order", [(0, 1, 2), (0, 2, 1), (2, 0, 1), (1, 2, 0)])
def test_stacks_in_any_order(order):
    slices = torch.stack([X, X.flip(0).roll(1, 0), 0.5 * X])
    assert score(cs.Radon(X.shape, DEGREES)(slices).permute(order), slices) > plain() - 1


def test_fbp_weights_each_view_by_its_share():
    x = (
        cs.phantoms.photograph("camera", 32)
        * torch.hann_window(32)
        * torch.hann_window(32)[:, None]
    )
    uneven = torch.cat([torch.arange(60.0), 60 + 4 * torch.arange(30.0)])
    A = cs.Radon(x.shape, uneven)
    even, found = (cs.snr(B.fbp(B(x)), x) for B in (cs.Radon(x.shape, 45), A))
    equal = skimage.transform.iradon(A(x).numpy(), uneven.numpy(), 32, circle=False)
    assert found > even - 0.5 and found > cs.snr(equal, x) + 5


@pytest.mark.parametrize(("value", "masked"), [(torch.inf, False), (9.0, False), (0.0, True)])
def test_a_dead_pixel_is_left_out(value, masked):
    y = Y.index_fill(0, torch.tensor(27), value)
    assert score(y, mask=torch.arange(68) != 27 if masked else None) > 26


def counts(slices, circle, photons=3e4):
    """Projections `(angles, rows, detectors)`, flats and darks."""
    lines = cs.Radon(X.shape, DEGREES, circle)(slices).permute(2, 0, 1)
    beam = photons * (0.8 + 0.2 * torch.rand(lines.shape[1:]))
    frames = beam * (-lines).exp(), beam.expand(20, -1, -1), torch.zeros(5, *beam.shape)
    return [(torch.poisson(part) + 100).numpy().astype("u2") for part in frames]


def write_exchange(name="a.h5", slices=X[None]):
    with h5py.File(name, "w") as file:
        for key, frames in zip(("data", "data_white", "data_dark"), counts(slices, True)):
            file[f"exchange/{key}"] = frames
        file["exchange/theta"] = DEGREES.deg2rad()
    return name


def test_a_data_exchange_file():
    slices = torch.stack([X, 0.5 * X])
    assert score(write_exchange(slices=slices), slices) > 17


@pytest.mark.parametrize("source", ["stack.tif", "views"])
def test_tiff_projections_with_flats_and_darks(source, tmp_path):
    slices = torch.stack([X, 0.5 * X])
    data, flats, darks = counts(slices, False)
    data[:, 0, 30] = flats[:, 0, 30] = 100  # a dead pixel
    (tmp_path / "views").mkdir()
    for place, view in enumerate(data):
        tifffile.imwrite(f"views/{place}.tif", view)
    for name, frames in {"stack": data, "flat": flats.mean(0, dtype="f4"), "dark": darks}.items():
        tifffile.imwrite(f"{name}.tif", frames, photometric="minisblack")
    line = f"reconstruct {source} --sensing radon --flats flat.tif --darks dark.tif -o a.npy"
    assert main(line.split()) == 0 and cs.snr(cs.load("a.npy"), slices, ndim=3) > 17


def test_intensities_without_flats():
    assert score(1000 * (-Y).exp()) > plain() - 3


def test_rays_are_weighted_so_that_their_noise_is_even():
    data, flats, darks = counts(3 * X[None], False)
    recording = cs.instruments.Recording(data)
    recording.sigma = 0.01
    scan = Tomography(flats=flats, darks=darks, center=34).prepare(recording)
    noise, dim = scan.y - scan.A(3 * X), (3 * Y > 1.5)[None]
    assert noise[dim].std() / noise[~dim].std() == pytest.approx(1, abs=0.15)
    plain = noise / scan.A.weights
    assert plain[dim].std() > 1.7 * plain[~dim].std()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"angles": DEGREES[:7]}, "7 `angles`"),
        ({"flats": torch.ones(5)}, "`flats` has shape"),
        ({"flats": 1e6 * torch.ones(68)}, "check their units"),
        ({"mask": torch.ones(5)}, "`mask` has shape"),
        ({"center": 99}, "center must be"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        score(Y, **options)


def test_the_real_tooth_from_23_views(data):
    from experiments import sinograms

    assert sinograms.held_out_score(data, sinograms.ours(data)) > 33


def pipe(degrees, outer=19.0, inner=14.0):
    """Exact line integrals on 48 detectors, which no grid of pixels fits; and the image."""
    turn, place = degrees.deg2rad(), torch.arange(48.0)[:, None] - 24
    fine = (torch.arange(48 * 4) - 1.5) / 4 - 24
    y = x = 0
    for radius, right, down, value in ((outer, 0, 0, 0.05), (inner, 2, -1, -0.05), (4, 6, 5, 0.1)):
        distance = place - right * turn.cos() + down * turn.sin()
        y = y + 2 * value * (radius**2 - distance**2).clamp(min=0).sqrt()
        x = x + value * (torch.hypot(fine - right, fine[:, None] - down) < radius)
    return y, torch.nn.functional.avg_pool2d(x[None], 4)[0]


@pytest.mark.parametrize(
    ("views", "turn", "outer"), [(20, 180, 19), (120, 180, 19), (90, 360, 19), (60, 180, 28)]
)
def test_a_real_object_beats_filtered_back_projection(views, turn, outer):
    y, x = pipe(degrees := torch.arange(views) * (turn / views), outer)
    assert score(y, x) > cs.snr(cs.Radon(x.shape, degrees, True).fbp(y), x)


def test_slices_go_last_in_nifti(capsys):
    cs.save("y.npy", torch.stack([Y, 2 * Y]))
    cs.save("x.nii", torch.stack([X, 2 * X], -1))
    for output in ("a.nii", "a.npy"):
        line = f"reconstruct y.npy --sensing radon --reference x.nii -o {output}"
        assert main(line.split()) == 0 and "SNR" in capsys.readouterr().out
    assert torch.equal(cs.load("a.nii"), cs.load("a.npy").movedim(0, -1))
