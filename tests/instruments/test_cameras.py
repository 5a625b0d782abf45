"""Spectral and single-pixel cameras."""

import pytest
import torch

import torchcs as cs
from tests.instruments.cases import CUBE
from torchcs.instruments import SinglePixel, Spectral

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
