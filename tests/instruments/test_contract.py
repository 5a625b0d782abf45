"""What every instrument promises."""

import dataclasses
import re
from pathlib import Path

import pytest
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import torchcs as cs
from tests.instruments.cases import CASES, X, measured, simulated, solved
from torchcs.cli import main
from torchcs.instruments import kinds

pytestmark = pytest.mark.filterwarnings("error::torchcs.ConvergenceWarning")
every = pytest.mark.parametrize("name", CASES)


def same(found, expected, decibels=50):
    assert found.shape == expected.shape
    assert cs.snr(found, expected, ndim=expected.ndim) > decibels


def test_every_instrument_has_a_case():
    exported = [getattr(cs.instruments, name) for name in cs.instruments.__all__]
    instruments = {kind for kind in exported if cs.instruments.Instrument in kind.__bases__}
    assert instruments == {type(case.instrument()) for case in CASES.values()}
    assert instruments == {kind for kind, _ in kinds.KINDS.values()}


@every
def test_every_door_leads_to_one_image(name, capsys):
    case, y, expected = CASES[name], measured(name), solved(name)
    cs.save("scans/a.npy", y)
    assert main(["reconstruct", "scans/a.npy", *case.flags(), "-o", "a.npy"]) == 0
    assert torch.equal(cs.load("a.npy"), expected.x)
    assert capsys.readouterr().out.count("note: ") == len(expected.notes)

    cs.save("scans/b.npy", measured(name, unit=1e6))
    report = cs.reconstruct_files(None, "scans", "images", case.instrument())
    same(cs.load("images/a.npy"), expected.x)
    same(cs.load("images/b.npy") / 1e6, expected.x)
    assert report.notes[Path("scans/a.npy")] == expected.notes


@every
@settings(max_examples=2, suppress_health_check=list(HealthCheck))
@given(st.data())
def test_any_axes_units_and_format_give_the_same_image_or_name_an_option(name, data):
    unit = 10.0 ** data.draw(st.integers(-6, 6))
    y, expected = measured(name, unit=unit), solved(name).x.abs()
    order = data.draw(st.permutations(range(y.ndim)))
    path = "scan" + data.draw(st.sampled_from([".npy", ".npz", ".h5", ".mat"]))
    cs.save(path, y.permute(order))
    try:
        found = cs.reconstruct(path, CASES[name].instrument()).x.abs() / unit
    except ValueError as error:
        assert re.search(r"`\w+`", str(error))
    else:  # an image's axes follow the data's, and nothing tells a transposed scene from its own
        turned = [found, found.mT] if list(order) != sorted(order) else [found]
        assert found.shape == expected.shape
        if name != "block" or list(order) != [1, 0, 2]:  # which only moves whole blocks
            assert max(cs.snr(x, expected, ndim=x.ndim) for x in turned) > 30


@every
def test_a_unit_axis_and_tiny_units_give_the_same_image(name):
    cs.save("scan.h5", measured(name, unit=1e-6)[None])
    same(1e6 * cs.reconstruct("scan.h5", CASES[name].instrument()).x.squeeze(0), solved(name).x)


@pytest.mark.parametrize("axis", [1, -1])
def test_coils_may_be_on_any_axis(axis):
    y = measured("coils").movedim(0, axis)
    same(cs.reconstruct(y, cs.instruments.MRI(coil_axis=axis)).x, solved("coils").x)


@pytest.mark.parametrize("name", ["block", "cassi", "random"])
def test_a_layout_that_does_not_fit_names_the_options(name):
    with pytest.raises(ValueError, match="`shape`"):
        cs.reconstruct(measured(name)[..., :-1], CASES[name].instrument(shape=CASES[name].x.shape))


def _nothing(name, y):
    """The score of the best multiple of the plain linear image."""
    case = CASES[name]._replace(fitted=True)
    guess = (A := case.operator()).first_guess(y)
    return case.score(A.H(y) if guess is None else guess)


@every
@pytest.mark.parametrize("isnr", [10, 35, 80])
def test_never_worse_than_doing_nothing(name, isnr):
    case, y = CASES[name], measured(name, isnr)
    result = solved(name) if isnr == 35 else cs.reconstruct(y, case.instrument())
    assert case.score(result.x) > _nothing(name, simulated(name, isnr)[0])


@pytest.mark.parametrize("name", [name for name in CASES if name != "radio"])  # one image a file
def test_nothing_is_dropped(name):
    y, one = measured(name), solved(name).x
    stack = torch.stack([y, 3 * y, y])
    options = {"coils": 1} if name in ("one coil", "radial") else {}
    found = cs.reconstruct(stack, CASES[name].instrument(**options))
    assert found.converged.shape == (3,)
    join = torch.cat if name == "video" else torch.stack  # snapshots make one film
    same(found.x, join([one, 3 * one, one]))


def test_an_option_without_effect_is_named():
    with pytest.warns(UserWarning, match="`seed` has no effect"):
        cs.reconstruct(measured("inpainting"), cs.instruments.Inpainting(seed=3), sigma=0.1)
    cs.save_measurements("a.tcs", X, cs.Inpainting(torch.ones_like(X)))
    with pytest.raises(ValueError, match="instrument has no effect"):
        cs.reconstruct("a.tcs", cs.instruments.MRI())


@every
def test_guesses_are_told_with_the_option_that_overrides_them(name):
    options = {option.name for option in dataclasses.fields(CASES[name].instrument())}
    for note in solved(name).notes:
        named = set(re.findall(r"`(\w+)`", note))
        assert named and named <= {*options, "sigma"}, note
    assert any("`sigma`" in note for note in solved(name).notes)
    told = cs.reconstruct(measured(name), CASES[name].instrument(), sigma=0.05)
    assert not any("`sigma`" in note for note in told.notes)
    assert float(told.sigma) == pytest.approx(0.05)


def test_the_way_out_keeps_the_header():
    import nibabel
    from astropy.io import fits

    y, affine = measured("inpainting").numpy(), torch.tensor([-0.5, 0.5, 3, 1]).diag().numpy()
    nibabel.save(nibabel.Nifti1Image(y, affine), "scan.nii")
    fits.writeto("scan.fits", y[None, None], fits.Header({"CDELT1": -0.25, "BUNIT": "Jy/beam"}))
    for ending in ("nii", "fits"):
        cs.save(f"a.{ending}", cs.reconstruct(f"scan.{ending}", cs.instruments.Inpainting()))
        main(["reconstruct", f"scan.{ending}", "--sensing", "inpainting", "-o", f"b.{ending}"])
    for stem in "ab":
        assert (nibabel.load(f"{stem}.nii").affine == affine).all()
        data, header = fits.getdata(f"{stem}.fits", header=True)
        assert (data.shape, header["CDELT1"], header["BUNIT"]) == ((1, 1, 32, 32), -0.25, "Jy/beam")
