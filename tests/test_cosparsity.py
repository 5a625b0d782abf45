"""The worked numbers of Nam et al. (2013), and the toolkit against brute force."""

import itertools

import pytest
import scipy.ndimage
import torch
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import dense, real
from torchcs import cosparsity as co

D = cs.Gradient(periodic=False)


def test_the_phantoms_numbers():
    x = cs.phantoms.shepp_logan(256)
    assert (D(x) != 0).sum() == 2546 and co.cosparsity(x, D) == 128014
    regions = sum(scipy.ndimage.label(x == value)[1] for value in x.unique())
    assert co.subspace_dimension(D, co.cosupport(x, D)) == regions
    assert co.kappa_bounds(256**2, co.cosparsity(x, D)) == (1275, 1276)
    assert co.measurements_needed(1276) == 2552


def test_the_recovery_condition_holds_on_the_papers_example():
    x = torch.zeros(32, 32)
    x[:16, :16] = 1
    assert 0.3 < co.analysis_erc(cs.Gaussian((32, 32), 0.625, seed=0), D, co.cosupport(x, D)) < 1


def test_recovery_conditions_match_their_formulas():
    M, frame, inside = real(5, 8), real(10, 8, seed=1), torch.arange(10) < 7
    null = torch.linalg.svd(M).Vh[5:].T
    expected = torch.linalg.matrix_norm(
        frame[~inside] @ null @ torch.linalg.pinv(frame[inside] @ null), 1
    )
    assert co.analysis_erc(cs.Matrix(M), cs.Matrix(frame), inside) == pytest.approx(float(expected))
    assert co.analysis_erc(cs.Matrix(M), cs.Matrix(frame), torch.arange(10) < 2) == torch.inf
    expected = torch.linalg.lstsq(M[:, :2], M[:, 2:]).solution.abs().sum(0).max()
    assert co.synthesis_erc(cs.Matrix(M), torch.arange(8) < 2) == pytest.approx(float(expected))


@pytest.mark.parametrize("count", [5, 7, 10, 12])
def test_kappa_bounds_hold_by_brute_force(count):
    rows = dense(D, (3, 3), torch.float64)
    subsets = rows[rows.any(1)][torch.tensor(list(itertools.combinations(range(12), count)))]
    low, high = co.kappa_bounds(9, count)
    assert low <= 9 - torch.linalg.matrix_rank(subsets).min() <= high


@pytest.mark.parametrize("periodic", [True, False])
def test_counting_regions_agrees_with_the_rank(periodic):
    gradient, inside = cs.Gradient(periodic=periodic), real(2, 5, 6) > 0
    assert co.subspace_dimension(gradient, inside) == co.subspace_dimension(1 * gradient, inside)


def test_random_frames_and_signals():
    frame = co.random_tight_frame(30, 20, seed=0)
    assert_close(frame.norm(dim=1), torch.ones(30).double())
    assert_close(frame.T @ frame, 1.5 * torch.eye(20).double())
    analysis = cs.Matrix(frame)
    x = co.random_cosparse(analysis, 16, batch=[4], seed=0)
    assert (co.cosparsity(x, analysis) == 16).all()
    assert co.subspace_dimension(analysis, co.cosupport(x[0], analysis)) == co.kappa(20, 16) == 4
    A = cs.Gaussian((20,), 0.4, seed=0)
    assert_close(co.debias(A(x), A, analysis, co.cosupport(x, analysis)), x)
    with pytest.raises(ValueError, match="only the zero signal"):
        co.random_cosparse(analysis, 20)


def test_debiasing_an_image_is_least_squares_on_its_regions():
    regions = torch.stack([torch.ones(40, 40), torch.ones(40, 40).triu()]).double()
    A = cs.Scrambled((40, 40), 0.1, seed=0)
    y, _ = cs.simulate(A, regions.sum(0), sigma=0.1, seed=0)
    expected = torch.tensordot(torch.linalg.pinv(A(regions).T) @ y, regions, 1)
    assert_close(co.debias(y, A, D, co.cosupport(regions.sum(0), D)), expected, rtol=0, atol=1e-5)
