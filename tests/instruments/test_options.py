"""An option means the same in every form and unit that users have it in."""

import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from tests.instruments.cases import CASES, HEAD, X, measured
from torchcs.instruments import MRI, Inpainting, Instrument, Recording, Spectral, Tomography, kinds

LINES = cs.Radon(HEAD.shape, 12)(0.05 * HEAD)


def test_a_mask_of_0_and_255():
    mask = cs.masks.random(X.shape, 0.6, 0)
    x = cs.reconstruct(X * mask, Inpainting(255 * mask.byte()), "tv", sigma=0).x
    assert cs.snr(x, X) > 15


def test_false_is_an_answer_but_an_unset_switch_is_none():
    assert kinds.from_flags("radon", {"counts": False, "by_columns": False}).counts is False


def test_flats_and_darks_as_whole_numbers():
    scan = Tomography(12, flats=1500, darks=500).prepare(Recording(500 + 1000 * (-LINES).exp()))
    assert_close(
        scan.A.first_guess(scan.y), cs.Radon(HEAD.shape, 12).first_guess(LINES), atol=2e-3, rtol=0
    )


def test_a_flat_in_the_folder_of_views_is_no_view():
    for place, view in enumerate((-LINES).exp().T):
        cs.save(f"views/{place}.npy", view.expand(2, -1))
    cs.save("views/flat.npy", torch.ones(2, len(LINES)))
    result = cs.reconstruct("views", Tomography(flats="views/flat.npy"))
    assert any(note.startswith("12 angles") for note in result.notes)


@pytest.mark.parametrize("darks", [100, "dark.tif", torch.full((3, 32, 36), 100.0)])
def test_a_dark_level_in_any_form(darks):
    cs.save("dark.tif", torch.full((32, 36), 100 / 65535))
    camera = Spectral(CASES["cassi"].options["mask"], 2, darks=darks)
    (recording := Recording(torch.full((32, 36), 150.0))).sigma = 1
    assert_close(camera.prepare(recording).y, torch.full((32, 36), 50.0))


def test_a_radio_noise_level_is_in_jansky():
    rows = measured("radio", 20)
    x = cs.reconstruct(rows, CASES["radio"].instrument(), sigma=(2 / rows[0, 4]).sqrt()).x
    assert CASES["radio"].score(x) > 5


@pytest.mark.parametrize("name", ["radon", "radio"])
def test_auto_is_the_instruments_own_estimate(name):
    own, auto = (
        cs.reconstruct(
            measured(name), CASES[name].instrument(), cs.FISTA(max_iter=1, tol=0), sigma=s
        )
        for s in (None, "auto")
    )
    assert_close(auto.sigma, own.sigma)


def test_a_simulation_takes_the_trajectorys_units():
    k = 0.6 * cs.masks.radial_trajectory(16, 4)
    A = MRI(trajectory=k, trajectory_units="cycles").operator((16, 16))
    assert_close(A(X[:16, :16]), cs.NUFFT((16, 16), k)(X[:16, :16]))


def test_annotations_may_be_postponed():
    class Own(Instrument):
        filter: "torch.Tensor | None" = None

    cs.save("filter.npy", X)
    assert_close(Own("filter.npy").filter, X)


def test_three_faint_planes_keep_their_values_in_a_tiff():
    cs.save("faint.tif", x := 1e-6 * torch.rand(3, 8, 8))
    assert torch.equal(cs.load("faint.tif"), x)


@pytest.mark.parametrize("closed", [True, False])
@pytest.mark.parametrize(("turn", "count"), [(180, 31), (360, 41), (180, 60)])
def test_even_angles_with_or_without_their_end_point(turn, count, closed):
    degrees = torch.arange(count) * (turn / (count - closed))
    x = cs.phantoms.shepp_logan(48).roll(2, 1)
    y, _ = cs.simulate(cs.Radon(x.shape, degrees, center=33.4), x, isnr=45, seed=0)
    (recording := Recording(y)).sigma = 0.01
    assert_close(Tomography().prepare(recording).A.angles.float(), degrees)


@pytest.mark.parametrize("name", ["video", "cassi"])
@pytest.mark.parametrize(
    ("change", "how"),
    [
        (lambda mask: mask.flip(-2, -1), "turned by 180"),
        (lambda mask: mask.flip(-2), "upside down"),
        (lambda mask: mask.roll(1, -2), "one pixel up"),
    ],
)
def test_a_mask_that_is_out_of_line_is_refused(name, change, how):
    camera = CASES[name].instrument(mask=change(CASES[name].options["mask"]))
    with pytest.raises(ValueError, match=how):
        camera.prepare(Recording(measured(name)))


def test_hadamard_patterns_of_zeros_and_ones():
    camera = cs.instruments.Random("hadamard", X.shape, 0.4, seed=3)
    A = camera.operator(X.shape)
    patterns = A.H(torch.eye(A.measurements)) > 0
    y = (patterns * X).sum((1, 2))
    for data in (y, A(X)):
        assert_close(camera.prepare(Recording(data)).y, A(X), atol=1e-4, rtol=0)


def test_a_matrix_from_matlab_is_said_to_be_read_by_rows():
    cs.save("phi.mat", torch.rand(8, 16))
    cs.instruments.SinglePixel("phi.mat").prepare(recording := Recording(torch.ones(8)))
    assert "by_columns" in recording.notes[0]
