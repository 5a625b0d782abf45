"""Masks, simulation, metrics and calibration."""

import subprocess
import sys

import pytest
import skimage.metrics
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import noise, real


@given(st.tuples(st.integers(4, 40), st.integers(4, 40)), st.floats(0.2, 1), st.integers(0, 5))
def test_masks_have_the_exact_count_and_repeat(shape, ratio, seed):
    state = torch.get_rng_state()
    for kind in (cs.masks.random, cs.masks.variable_density):
        assert kind(shape, ratio, seed).sum() == round(ratio * (shape[0] * shape[1]))
        assert torch.equal(kind(shape, ratio, seed), kind(shape, ratio, seed))
    rows = cs.masks.cartesian(shape, ratio, seed)
    assert (
        rows.all(1).sum() == rows.any(1).sum() == round(ratio * shape[0])
        and rows[shape[0] // 2].all()
    )
    assert cs.masks.radial(shape, seed + 1)[shape[0] // 2, shape[1] // 2]
    assert torch.equal(torch.get_rng_state(), state)


def test_mask_conflicts_name_both_settings():
    with pytest.raises(ValueError, match=r"center=8.*ratio=0.1"):
        cs.masks.variable_density((16, 16), 0.1, center=8)
    with pytest.raises(ValueError, match=r"half_plane=True.*ratio=0.8"):
        cs.masks.variable_density((16, 16), 0.8, half_plane=True)


def test_radial_masks_have_the_published_counts():
    assert cs.masks.radial((256, 256), 12, symmetric=False).sum() == 3032
    assert cs.masks.radial((512, 512), 14, symmetric=False).sum() == 7112
    odd = cs.masks.radial((33, 47), 7)
    assert torch.equal(odd, odd.flip(0, 1))
    half = cs.masks.variable_density((33, 47), 0.3, 0, half_plane=True)
    assert (half & half.flip(0, 1)).sum() == 1


def test_radial_masks_are_the_reference_ones(data):
    for n, lines in ((256, 12), (512, 14)):
        assert torch.equal(
            cs.masks.radial((n, n), lines, symmetric=False),
            cs.load(data / f"masks/radial{lines}_{n}.npy"),
        )


def test_noise_has_the_stated_level_and_only_where_measured():
    A, x = (
        cs.Fourier(cs.masks.random((128, 128), 0.5, 0)),
        real(2, 128, 128) * torch.tensor([1, 100])[:, None, None],
    )
    state = torch.get_rng_state()
    y, sigma = cs.simulate(A, x, isnr=20, seed=0)
    assert torch.equal(torch.get_rng_state(), state) and not y[:, ~A.mask].any()
    assert_close(cs.snr(y, A(x)), torch.full((2,), 20.0).double(), rtol=0, atol=0.15)
    assert_close((y - A(x))[:, A.mask].std(1), sigma, rtol=0.02, atol=0)
    with pytest.raises(ValueError, match="not both"):
        cs.simulate(A, x, isnr=20, sigma=1)


def test_metrics_match_scikit_image():
    x = cs.phantoms.photograph("camera", 40).double()
    noisy = x + 0.05 * real(2, 3, 40, 40)
    pair = x.numpy(), noisy[1, 2].numpy()
    theirs = skimage.metrics.structural_similarity(
        *pair, data_range=1, gaussian_weights=True, use_sample_covariance=False
    )
    assert cs.ssim(noisy, x)[1, 2] == pytest.approx(theirs)
    assert cs.psnr(noisy, x)[1, 2] == pytest.approx(skimage.metrics.peak_signal_noise_ratio(*pair))
    assert 10 ** (-cs.snr(noisy, x)[1, 2] / 20) == pytest.approx(
        skimage.metrics.normalized_root_mse(*pair)
    )
    with pytest.raises(ValueError, match="same last 2 axes"):
        cs.snr(x[:1], x)


@pytest.mark.parametrize("shape", [(48, 41), (16, 28, 28)])
def test_espirit_finds_the_maps(shape):
    ndim, maps = len(shape), cs.phantoms.coil_maps(shape, 6)
    x = torch.nn.functional.pad(torch.rand([n - 8 for n in shape]) + 1, (4, 4) * ndim)
    mask = cs.masks.variable_density(shape, 0.5, 0, center=16)
    y = cs.SENSE(mask, maps, ndim)(x)
    assert torch.equal(cs.calibration.sampling_mask(y, ndim), mask)
    found = cs.calibration.espirit(y, ndim)
    assert (found.conj() * maps).sum(0).abs()[x > 0].min() > 0.99
    assert cs.calibration.espirit(y, ndim, sets=2).shape == (2, 6, *shape)
    with pytest.raises(ValueError, match="fully sampled centre"):
        cs.calibration.espirit(y * cs.masks.random(shape, 0.5, 0), ndim)


def test_coil_compression_keeps_what_is_of_low_rank():
    y = torch.einsum("ab,bhw->ahw", noise(8, 3), noise(3, 10, 10, seed=1))
    assert_close(cs.calibration.compress_coils(y, 3).norm(dim=0), y.norm(dim=0))


def test_spokes_are_aligned_only_when_they_disagree():
    x, k = cs.phantoms.shepp_logan(32), cs.masks.radial_trajectory(32, 15)
    k[1::2] = k[1::2].flip(1)
    A, step, maps = cs.NUFFT(x.shape, k), k[:, 1:2] - k[:, :1], cs.phantoms.coil_maps(x.shape, 3)
    clean, _ = cs.simulate(cs.NUFFT(x.shape, k, maps), x, isnr=30, seed=0)
    assert cs.calibration.align_spokes(clean, A)[1] is A
    late = cs.NUFFT(x.shape, k + step * torch.tensor([0.4, -0.2]), maps)
    y, B = cs.calibration.align_spokes(late(x) * torch.exp(10j * step[..., 0]), A)
    assert (B.trajectory - late.trajectory).abs().max() < 0.03 / 32
    assert cs.snr(y, late(x), ndim=3) > 30


def test_importing_is_light():
    heavy = ["lightning", "numba", "matplotlib", "scipy", "h5py", "skimage", "torchvision"]
    code = "import sys, torchcs; torchcs.pretrained('block-25'); "
    code += f"assert not set({heavy}) & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize("unit", [3e-4, 1, 700])
def test_scores_take_their_range_from_the_reference(unit):
    x = cs.phantoms.shepp_logan(32, torch.float64)
    z = x + 0.05 * real(32, 32)
    expected = skimage.metrics.peak_signal_noise_ratio(x.numpy(), z.numpy(), data_range=1)
    assert cs.psnr(unit * z, unit * x) == pytest.approx(expected)
    assert cs.ssim(unit * z, unit * x) == pytest.approx(float(cs.ssim(z, x, peak=1)))
    assert cs.psnr(z / 2, x / 2) == cs.psnr(z / 2, x / 2, peak=1)  # a dim picture is still one


def test_weights_give_weighted_least_squares():
    M, y, weights = real(9, 3), real(9, seed=1), real(9, seed=2).abs()
    y[0], weights[0] = torch.nan, 0
    root = weights.sqrt()[1:]
    expected = torch.linalg.lstsq(root[:, None] * M[1:], root * y[1:]).solution
    for solver in (
        cs.Lasso(None, tol=1e-9),
        cs.ADMM(cs.Tikhonov(), cs.Identity(1), 1e-9, tol=1e-9),
    ):
        found = solver(*cs.calibration.whiten(y, cs.Matrix(M), 1e6 * weights))
        assert_close(found, expected, atol=1e-5, rtol=0)


def test_whitened_coils_have_white_noise_and_the_same_image():
    colour = torch.eye(3) + 0.3 * noise(3, 3)
    A, x = cs.SENSE(torch.ones(64, 64), noise(3, 64, 64)), noise(64, 64, seed=1)
    error = torch.tensordot(colour, noise(3, 64, 64, seed=2), 1)
    y, B = cs.calibration.whiten(A(x) + error, A, covariance=colour @ colour.mH)
    left = (y - B(x)).flatten(1) / error.std()
    assert_close(left @ left.mH / 64**2, torch.eye(3).to(left), atol=0.06, rtol=0)
