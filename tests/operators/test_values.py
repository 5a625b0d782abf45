"""Operators against independent computations."""

import math
import os
import threading
import warnings
from unittest import mock

import numpy as np
import pytest
import pywt
import scipy.fft
import scipy.linalg
import scipy.ndimage
import skimage.transform
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import dense, half, noise, real


def centred_fft(x, axes=(-2, -1)):
    spectrum = np.fft.fftn(np.fft.ifftshift(x.numpy(), axes), axes=axes, norm="ortho")
    return torch.from_numpy(np.fft.fftshift(spectrum, axes))


def test_a_centred_impulse_has_a_flat_real_spectrum():
    x = torch.zeros(5, 7)
    x[2, 3] = 1
    assert_close(cs.Fourier(torch.ones(5, 7))(x), torch.full((5, 7), 35**-0.5 + 0j))


def test_fourier_family_matches_numpy():
    x, mask, maps = noise(5, 6), half((5, 6)), noise(2, 3, 5, 6, seed=1)
    assert_close(cs.Fourier(mask)(x), mask * centred_fft(x))
    assert_close(cs.SENSE(mask, maps[0])(x), mask * centred_fft(maps[0] * x))
    both = cs.SENSE(mask, maps, sets=True)(torch.stack([x, 2 * x]))
    assert_close(both, mask * centred_fft((maps[0] + 2 * maps[1]) * x))
    A = cs.SpreadSpectrum((5, 6), 0.4)
    assert_close(A(x).numpy(), np.fft.fft2((A.signs * x).numpy(), norm="ortho").ravel()[A.rows])
    assert cs.SENSE(mask, maps[0]).measurements == 3 * mask.sum() and A.measurements == 12


def test_a_mask_that_is_not_centred_warns():
    mask = cs.masks.variable_density((64, 64), 0.2, seed=0)
    with pytest.warns(UserWarning, match="centered=False"):
        cs.Fourier(torch.fft.ifftshift(mask))
    with warnings.catch_warnings(action="error"):
        for fine in (mask, cs.masks.random((64, 64), 0.6, 0), torch.ones(64, 64)):
            cs.Fourier(fine)


@pytest.mark.parametrize("shape", [(8, 16), (5, 7), (6, 4)])
def test_scrambled_matches_scipy(shape):
    x, n = real(*shape), math.prod(shape)
    A = cs.Scrambled(shape, 0.5)
    assert_close(A(x).numpy(), scipy.fft.dct(x.flatten()[A.order].numpy(), norm="ortho")[A.rows])
    A, twos = cs.Scrambled(shape, 0.5, transform="hadamard"), n & -n
    full = np.kron(
        scipy.linalg.hadamard(twos) / twos**0.5,
        scipy.fft.dct(np.eye(n // twos), axis=0, norm="ortho"),
    )
    assert_close(A(x).numpy(), (full @ x.flatten()[A.order].numpy())[A.rows])
    assert_close(A(x)[0], x.sum() / n**0.5)


def test_block_and_cassi_match_loops():
    x, matrix = real(5, 7), real(4, 9, seed=1)
    padded, y = torch.nn.functional.pad(x, (0, 2, 0, 1)), cs.Block((5, 7), matrix)(x)
    for i, j in np.ndindex(2, 3):
        assert_close(y[i, j], matrix @ padded[3 * i : 3 * i + 3, 3 * j : 3 * j + 3].flatten())
    assert cs.CASSI(torch.ones(2, 3), 3)(torch.ones(3, 2, 3)).tolist() == [[1, 2, 3, 2, 1]] * 2
    cube, expected = real(4, 5, 7, seed=2), torch.zeros(5, 16).double()
    for band in range(4):
        expected[:, 3 * band : 3 * band + 7] += x * cube[band]
    assert_close(cs.CASSI(x, 4, step=3)(cube), expected)


@pytest.mark.parametrize("size", [(3, 3), (4, 2), (9, 11)])
def test_blur_matches_scipy(size):
    x, kernel = real(6, 7), real(*size, seed=1)
    assert_close(cs.Blur((6, 7), kernel)(x).numpy(), scipy.ndimage.convolve(x, kernel, mode="wrap"))


@pytest.mark.parametrize("shape", [(20,), (15, 12), (5, 6, 7)])
@pytest.mark.parametrize("kernels", [True, False])
def test_nufft_matches_the_direct_sum(shape, kernels, tensor_path):
    kernels or tensor_path()
    k, x = torch.rand(50, len(shape)) - 0.5, noise(*shape, dtype=torch.complex64)
    grid = torch.cartesian_prod(*(torch.arange(n) - n // 2 for n in shape)).view(-1, len(shape))
    exact = (
        torch.exp(-2j * math.pi * (k.double() @ grid.double().T))
        @ x.flatten().cdouble()
        / x.numel() ** 0.5
    )
    assert (cs.NUFFT(shape, k)(x) - exact).norm() < 1e-4 * exact.norm()


def test_density_compensation_makes_gridding_an_inverse():
    x = cs.Blur((48, 48), torch.ones(3, 3) / 9)(cs.phantoms.shepp_logan(48))
    A = cs.NUFFT(x.shape, cs.masks.radial_trajectory(96, 96))
    assert cs.snr(A.first_guess(A(x)), x) > 24
    grid = torch.cartesian_prod(*[torch.arange(8) / 8 - 0.5] * 2)
    assert_close(cs.NUFFT((8, 8), grid).density(), torch.ones(64), rtol=1e-3, atol=0)


@pytest.mark.parametrize(
    ("shape", "circle"), [((32, 32), True), ((33, 33), True), ((20, 27), False)]
)
def test_radon_matches_scikit_image(shape, circle):
    x, angles = (
        cs.phantoms.shepp_logan(shape[0]).double() if circle else real(*shape),
        np.arange(0, 180, 7.0),
    )
    expected = skimage.transform.radon(x.numpy(), angles, circle=circle)
    assert_close(cs.Radon(shape, angles, circle)(x).numpy(), expected, rtol=0, atol=1e-9)


def test_filtered_back_projection_is_as_good_as_scikit_image():
    x = cs.phantoms.shepp_logan(96)
    A = cs.Radon(x.shape, 150)
    theirs = skimage.transform.iradon(A(x).numpy(), A.angles.numpy(), circle=False, output_size=96)
    assert cs.snr(A.fbp(A(x)), x) > cs.snr(theirs, x) - 0.5


@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", [*(f"db{n}" for n in range(1, 9)), "coif2"])
@pytest.mark.parametrize("shape", [(48,), (16, 80), (16, 32, 16)])
def test_wavelet_is_pywavelets_periodization(name, shape, tensor_path):
    x, W = noise(*shape), cs.Wavelet(name, 4, len(shape))
    expected = pywt.coeffs_to_array(pywt.wavedecn(x.numpy(), name, "periodization", 4))[0]
    assert_close(W(x).numpy(), expected, rtol=0, atol=1e-12)
    tensor_path()
    assert_close(W(x).numpy(), expected, rtol=0, atol=1e-12)


@given(
    st.lists(st.integers(1, 41), min_size=1, max_size=3),
    st.integers(1, 6),
    st.sampled_from([torch.float32, torch.float64]),
)
def test_wavelet_paths_agree_and_keep_the_norm_at_any_size(shape, levels, dtype):
    D, x = (
        cs.WaveletDictionary(levels=levels, ndim=len(shape), dirac=True),
        noise(*shape, dtype=dtype),
    )
    c = noise(9, *shape, dtype=dtype)
    with mock.patch.dict(os.environ, TORCHCS_KERNELS="0"):
        on_tensors = D(x), D.H(c)
    assert_close((D(x), D.H(c)), on_tensors)
    assert_close(D.gram(x), x)


def test_undecimated_wavelet_is_pywavelets_swt():
    x = real(16, 24)
    low, *details = pywt.swtn(x.numpy(), "db3", 2, trim_approx=True, norm=True)
    expected = np.stack([low, *(level[key] for level in details for key in ("ad", "da", "dd"))])
    assert_close(cs.UndecimatedWavelet("db3", 2)(x).numpy(), expected)


def test_curvelet_has_the_librarys_coefficients():
    from curvelets.numpy import UDCT

    x, library = noise(32, 48), UDCT(shape=(32, 48), num_scales=4, transform_kind="complex")
    theirs = np.sort(np.abs(library.vect(library.forward(x.numpy()))))
    assert_close(cs.Curvelet()(x).abs().flatten().sort().values.numpy(), theirs, rtol=0, atol=1e-4)


def test_differences_match_numpy_and_scipy():
    x = real(4, 5)
    assert_close(cs.Gradient()(x), torch.stack([x.roll(-1, 0) - x, x.roll(-1, 1) - x]))
    assert_close(cs.Gradient(periodic=False)(x)[1].numpy(), np.pad(np.diff(x), ((0, 0), (0, 1))))
    assert_close(cs.Laplacian()(x).numpy(), scipy.ndimage.laplace(x, mode="wrap"))


def test_algebra_matches_matrices():
    a, b, c = noise(3, 4), noise(3, 4, seed=1), noise(4, 4, seed=2)
    A, B, C = map(cs.Matrix, (a, b, c))
    for operator, matrix in [
        (A @ C, a @ c),
        (np.float64(2) * A - B / 1j, 2 * a - b / 1j),
        ((A @ C).gram, (a @ c).mH @ a @ c),
        (A.H @ B, a.mH @ b),
        (cs.stack([A, C]), torch.cat([a, c])),
    ]:
        assert_close(dense(operator, (4,)), matrix)
    assert A.H.H is A


class Transformed(torch.utils.data.Dataset):
    def __len__(self):
        return 2

    def __getitem__(self, index):
        torch.set_num_threads(2)
        return cs.WaveletDictionary()(real(16, 16))


def test_kernels_survive_a_fork_and_many_threads(two_threads):
    expected, results = Transformed()[0], []
    results += torch.utils.data.DataLoader(
        Transformed(), None, num_workers=1, timeout=60, multiprocessing_context="fork"
    )
    threads = [
        threading.Thread(target=lambda: results.extend(Transformed()[0] for _ in range(50)))
        for _ in range(4)
    ]
    for action in (threading.Thread.start, threading.Thread.join):
        list(map(action, threads))
    assert len(results) == 202 and all(torch.equal(result, expected) for result in results)
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize("n", [512, 5000])
def test_nufft_is_accurate_on_long_axes_in_single_precision(n):
    k, x = torch.rand(50, 1) - 0.5, noise(n)
    direct = torch.exp(-2j * torch.pi * k.double() * (torch.arange(n) - n // 2)) @ x / n**0.5
    assert cs.snr(cs.NUFFT((n,), k)(x.cfloat()), direct) > 80


def test_local_cosines_are_scipys_dct_of_each_block():
    x = real(5, 6)
    block = x.roll((-3, -4), (0, 1))[:3, :4]
    expected = torch.from_numpy(scipy.fft.dctn(block.numpy(), norm="ortho")).flatten() / 12**0.5
    assert_close(cs.LocalCosine((3, 4))(x)[:, 3, 4], expected)


@pytest.mark.parametrize("kernels", [True, False])
@pytest.mark.parametrize("coils", [False, True])
def test_a_nufft_with_a_trajectory_for_each_item(kernels, coils, tensor_path):
    kernels or tensor_path()
    k, x, maps = real(3, 4, 5, 2).sin() / 2, noise(2, 3, 6, 7), noise(2, 6, 7) if coils else None
    A, apart = cs.NUFFT((6, 7), k, maps, points=2), [cs.NUFFT((6, 7), own, maps) for own in k]
    y = torch.stack([B(x[:, i]) for i, B in enumerate(apart)], 1)
    assert_close(A(x), y)
    assert_close(A.gram(x), A.H(y))
    assert_close(A.first_guess(y)[:, 2], apart[2].first_guess(y[:, 2]))
    assert_close(A.take((2, 3), slice(4, 5))(x[1, 1]), y[1, 1:2])
