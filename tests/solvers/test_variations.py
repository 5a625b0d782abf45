"""What must not change a result: a poor first guess, a wrapped operator, a batch's company."""

import pytest
import torch
from torch.testing import assert_close

import torchcs as cs

X = cs.phantoms.photograph("camera", 32)
A = cs.Scrambled(X.shape, 0.4, seed=0)


@pytest.mark.parametrize("make", [cs.FISTA, cs.RCoS, lambda: cs.GAP(count=200)])
def test_a_black_first_guess_costs_little(make):
    plain, black = (cs.snr(make()(A(X), A, 0, x0), X) for x0 in (None, 0 * X))
    assert black > plain - 2


@pytest.mark.parametrize(
    ("B", "solver"),
    [
        (cs.CASSI(cs.masks.random(X.shape, 0.5, 0), 3), cs.RCoS(cs.LowRank(), steps=3, warmup=3)),
        (cs.Joint(A, 3), cs.ADMM(cs.Laplace(), max_iter=10, tol=0)),
        (cs.Radon(X.shape, 12), cs.FISTA(max_iter=10, tol=0)),
    ],
)
def test_a_factor_of_one_changes_nothing(B, solver):
    y = B(X.expand(B.ishape) * torch.linspace(0.5, 1, len(X)))
    assert cs.snr(solver(y, 1 * B, 0.01), solver(y, B, 0.01), ndim=B.ndim) > 60


def test_items_stay_apart_under_an_analysis_without_a_grid():
    basis = torch.linalg.qr(torch.randn(64, 64))[0]
    solver, B = cs.FISTA(cs.Matrix(basis, (8, 8)), max_iter=20, tol=0), cs.Scrambled((8, 8), 0.6, 0)
    y = B(torch.rand(3, 8, 8))
    assert_close(solver(y, B, 0.05)[1], solver(y[1], B, 0.05), atol=1e-4, rtol=0)


@pytest.mark.parametrize("make", [lambda W: cs.Lasso(None, basis=W), lambda W: cs.IHT(1, basis=W)])
def test_a_stretched_basis_is_refused(make):
    with pytest.raises(ValueError, match="orthonormal"):
        make(2 * cs.Identity(1))(torch.ones(2), cs.Matrix(torch.eye(2)))


def test_the_radius_setting_scales_the_whole_ball():
    solver = cs.Lasso(cs.L1Ball(1))
    solver.settings["radius"] = 2.0
    assert_close(
        solver(torch.tensor([3.0, -2]), cs.Matrix(torch.eye(2))), torch.tensor([1.5, -0.5])
    )
    solver = cs.BasisPursuit(cs.Gradient())
    solver.settings["radius"] = 1.5
    assert solver.solve(A(X), A, 0.01).converged


def test_an_annealing_prior_takes_its_own_steps():
    solver = cs.ADMM(cs.Denoiser(lambda x: 0.9 * x, steps=12))
    assert solver.solve(A(X), A).iterations == 12


@pytest.mark.parametrize("channels", [1, 2])
def test_a_plain_network_sees_each_channel_as_it_would_alone(channels):
    seen, net = [], torch.nn.Conv2d(channels, channels, 1)
    net.register_forward_hook(lambda _, given, result: seen.append(given[0]))
    B, x = cs.Joint(cs.Fourier(torch.ones(8, 8)), 2), torch.ones(2, 8, 8) * (1 + 2j)
    cs.ADMM(cs.Denoiser(net, channels=channels), max_iter=1, tol=0)(B(x), B)
    parts = seen[-1].reshape(2, 2, 8, 8)
    assert seen[-1].shape[1:] == (channels, 8, 8)
    assert_close(parts[:, 1], 2 * parts[:, 0])


def test_a_networks_least_noise_holds_for_an_estimated_level():
    solver = cs.ADMM()
    solver.settings["least_noise"] = 0.01
    assert solver._pose(A(X), A, "auto", None).least_noise == 0.01


def test_a_subclass_of_the_cosines_is_not_bypassed(tensor_path):
    class Halved(cs.LocalCosine):
        def forward(self, x):
            return 0.5 * super().forward(x)

    solver = cs.FISTA(Halved(), max_iter=5, tol=0)
    fused = solver(A(X), A, 0.02)
    tensor_path()
    assert_close(fused, solver(A(X), A, 0.02), atol=1e-4, rtol=0)


def test_undecimated_wavelets_have_no_dirac():
    with pytest.raises(ValueError, match="Identity"):
        cs.UndecimatedWavelet("dirac")
