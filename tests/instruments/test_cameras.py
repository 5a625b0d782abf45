"""Spectral, video and single-pixel cameras."""

import pytest
import torch

import torchcs as cs
from tests.instruments.cases import CUBE, FILM, X
from torchcs.cli import main
from torchcs.instruments import Inpainting, Recording, SinglePixel, Spectral, Video

MASKS = cs.masks.random(CUBE.shape, 0.5, seed=0).float()


def snapshot(step):
    """And the masks as the detector sees them."""

    def sheared(cube):
        pad = torch.nn.functional.pad
        return torch.stack([pad(band, (step * b, step * (2 - b))) for b, band in enumerate(cube)])

    return sheared(MASKS * CUBE).sum(0), sheared(MASKS)


@pytest.mark.parametrize("step", [0, 2])
@pytest.mark.parametrize("sheared", [False, True])
@pytest.mark.parametrize("axis", [0, -1])
def test_a_mask_for_each_band(step, sheared, axis):
    y, shifted = snapshot(step)
    camera = Spectral((shifted if sheared else MASKS).movedim(0, axis), step)
    torch.testing.assert_close(camera.operator(CUBE.shape)(CUBE), y)
    found = cs.reconstruct(y, camera, sigma=0.01).x
    assert found.shape == CUBE.shape and cs.snr(found, CUBE, ndim=3) > 15


def test_masks_that_do_not_fit_are_refused():
    y, shifted = snapshot(2)
    with pytest.raises(ValueError, match="`step` of 3"):
        cs.reconstruct(y, Spectral(shifted, 3))
    with pytest.raises(ValueError, match="one plane for each band"):
        cs.reconstruct(y[:, :32], Spectral(MASKS[0], 0))


def test_a_camera_whose_patterns_are_slightly_off_beats_the_linear_guess():
    x, patterns = cs.phantoms.photograph("camera", 64), torch.randn(48, 256)
    y = cs.Block(x.shape, patterns + 0.05 * torch.randn(48, 256))(x)
    found = cs.reconstruct(y, SinglePixel(patterns)).x
    assert cs.snr(found, x) > cs.snr(cs.Block(x.shape, patterns).first_guess(y), x) + 1


def test_a_narrow_line_stays_narrow():
    cube = torch.linspace(0.2, 0.6, 12)[:, None, None] * X
    cube[5, 8:24, 8:24] += 1
    camera = Spectral(cs.masks.random(X.shape, 0.5, seed=0), step=2)
    y = camera.operator(cube.shape)(cube)
    found, apart = (cs.reconstruct(y, camera, s, sigma=0).x for s in (None, "band-tv"))
    line = (found - torch.linspace(0.2, 0.6, 12)[:, None, None] * X)[:, 10:22, 10:22].mean((1, 2))
    assert line[5] > 0.85 and line[[4, 6]].abs().max() < 0.1
    assert cs.snr(found, cube, ndim=3) > cs.snr(apart, cube, ndim=3) + 2


def nearest(found, film):
    """The true frame that each one is most like, which it must be close to."""
    distances, frames = torch.cdist(found.flatten(1), film.flatten(1)).min(1)
    assert (distances < 0.2 * film.flatten(1).norm(dim=1)).all()
    return frames.tolist()


@pytest.mark.parametrize(("masks_at", "snapshots_at"), [(2, 0), (0, 2)])
def test_frames_come_back_in_order_on_the_axis_of_the_masks(masks_at, snapshots_at):
    film, masks = torch.cat([FILM, 1 - FILM])[..., :24], cs.masks.random((4, 32, 24), 0.5, 0)
    y = (film.unflatten(0, (2, 4)) * masks).sum(1).movedim(0, snapshots_at)
    found = cs.reconstruct(y, Video(masks.movedim(0, masks_at)), sigma=0).x
    assert nearest(found.movedim(masks_at, 0), film) == list(range(8))


def test_video_from_the_command_line(capsys):
    import scipy.io

    film, masks = torch.cat([FILM, 1 - FILM])[..., :24], cs.masks.random((4, 32, 24), 0.5, 0)
    y = (film.unflatten(0, (2, 4)) * masks).sum(1)
    arrays = {"orig": film, "mask": masks.float(), "meas": y}
    scipy.io.savemat("scene.mat", {k: v.movedim(0, 2).numpy() for k, v in arrays.items()})
    cs.save("masks.npy", masks), cs.save("long.npy", y)
    video = ["--sensing", "video", "--sigma", "0"]
    assert main(["reconstruct", "scene.mat", *video, "-o", "a.npy"]) == 0
    assert "masks from the array mask" in capsys.readouterr().out
    video += ["--mask", "masks.npy"]
    assert main(["reconstruct", "long.npy", *video, "--batch-size", "1", "-o", "b.npy"]) == 0
    assert main(["simulate", "scene.mat", "--key", "orig", *video, "-o", "c.tcs"]) == 0
    assert main(["reconstruct", "c.tcs", "-o", "c.npy"]) == 0
    for x in cs.load("a.npy").movedim(2, 0), cs.load("b.npy"), cs.load("c.npy").flatten(0, 1):
        assert nearest(x.float(), film) == list(range(8))
    with pytest.raises(ValueError, match="`mask` has shape"):
        cs.reconstruct(y.mT, Video(masks))


def test_colours_are_joined_in_a_picture_and_in_an_array_only_on_request():
    x = cs.phantoms.photograph("coffee", 32, colour=True).clamp(min=0.01)
    cs.save("holes.png", x * cs.masks.random(x.shape, 0.3, seed=0))
    y, options = cs.load("holes.png"), {"instrument": Inpainting(), "sigma": 0}
    joint, apart = cs.reconstruct("holes.png", **options), cs.reconstruct(y, **options)
    assert "`joint`" in joint.notes[-1] and "`joint`" not in apart.notes[-1]
    assert cs.snr(joint.x, x, ndim=3) > cs.snr(apart.x, x, ndim=3) + 1
    assert torch.equal(cs.reconstruct(y, joint=True, **options).x, joint.x)
    flags = ["--sensing", "inpainting", "--sigma", "0", "--joint", "false"]
    assert main(["reconstruct", "holes.png", *flags, "-o", "apart.npy"]) == 0
    assert torch.equal(cs.load("apart.npy"), apart.x)


def test_echoes_with_two_sets_of_maps_keep_their_axes():
    A = cs.SENSE(torch.ones(8, 8), torch.eye(2)[..., None, None].expand(2, 2, 8, 8), sets=True)
    x = torch.randn(3, 2, 8, 8, dtype=torch.complex64)
    assert cs.snr(cs.reconstruct(A(x), A, "tv", sigma=0, joint=True).x, x, ndim=4) > 30


def test_a_dark_level_is_found_and_none_is_made_up():
    cube, camera = X.tile(6, 6, 1), Spectral(torch.rand(192, 32), step=2)
    A = camera.operator(cube.shape)
    y = A(cube) + 0.002 * torch.randn(A.oshape)
    assert torch.equal(camera.prepare(Recording(y)).y, y)
    for lit in (camera, Spectral(camera.mask, step=2, darks=torch.full_like(y, 0.3))):
        scan = lit.prepare(recording := Recording(y + 0.3))
        assert cs.snr(scan.A(cube), scan.y) > 35 and "with the light" in recording.notes[-1]


@pytest.mark.parametrize("sigma", [0, 0.02])
def test_a_small_bright_object_in_an_empty_field(sigma):
    cube = torch.zeros(12, 48, 96)
    cube[:, 18:30, 40:54] = torch.linspace(0.3, 1, 12)[:, None, None]
    camera = Spectral(cs.masks.random((48, 96), 0.5, seed=0), step=2)
    y, _ = cs.simulate(camera.operator(cube.shape), cube, sigma=sigma, seed=0)
    found = cs.reconstruct(y, camera, sigma=sigma).x
    assert cs.snr(found, cube, ndim=3) > 20
