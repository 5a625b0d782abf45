"""Proximal maps and projections against brute force, CVXPY and SciPy."""

import itertools

import cvxpy as cp
import numpy as np
import pytest
import scipy.fft
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import dense, noise, real


def brute_force_cost(prior, z, weight):
    u = z[:, None] * torch.cat([torch.linspace(0, 1, 4001), torch.logspace(-6, -1, 500)]).double()
    return ((u - z[:, None]) ** 2 / 2 + weight * prior(u)).amin(1)


def cost(prior, u, z, weight):
    return (u - z) ** 2 / 2 + weight * prior(u)


@given(eps=st.floats(1e-3, 2), weight=st.floats(1e-4, 3))
def test_student_prox_is_the_global_minimum_at_the_jump_too(eps, weight):
    prior, z = cs.Student(eps), torch.linspace(0, 12, 300).double()
    for _ in range(3):  # zoom in on the steepest place
        assert (
            cost(prior, prior.prox(z, weight), z, weight)
            <= brute_force_cost(prior, z, weight) + 1e-11
        ).all()
        jump = int(prior.prox(z, weight).diff().argmax())
        z = torch.linspace(z[jump], z[jump + 1], 300, dtype=torch.float64)


@pytest.mark.parametrize(
    "phi",
    [
        torch.sqrt,
        cs.Student(0.1),
        cs.Laplace(),
        cs.Tikhonov(),
        lambda u: u.clamp(max=1) ** 2,
        cs.AlphaStable(1.5, 0.1),
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_table_is_near_the_global_minimum(phi, dtype):
    prior, z = cs.Potential(phi), torch.linspace(-5, 5, 1001).double()
    found = cost(prior, prior.prox(z.to(dtype), 0.5).double(), z, 0.5)
    assert (found <= 1.003 * brute_force_cost(prior, z, 0.5) + 1e-3).all()


@pytest.mark.parametrize("alpha", [1.0, 1.3, 1.8, 2.0])
def test_stable_potential_is_minus_the_log_density(alpha):
    u = np.array([0, 0.3, 1, 3, 8] + [40, 1000] * (alpha < 2))
    density = scipy.stats.levy_stable.pdf(u, alpha, 0, scale=2)
    assert_close(
        cs.AlphaStable(alpha, 2.0)(torch.from_numpy(u)).numpy(),
        np.log(density[0] / density),
        rtol=1e-3,
        atol=1e-4,
    )


@pytest.mark.parametrize("prior", [cs.Laplace(), cs.Tikhonov(), cs.Student(0.5)])
def test_vectors_and_complex_numbers_shrink_by_their_length(prior):
    length = prior.prox(torch.tensor(5.0), 1.0)
    assert_close(
        prior.prox(torch.tensor([3.0, 4.0]), 1.0, axis=0), torch.tensor([0.6, 0.8]) * length
    )
    assert_close(prior.prox(torch.tensor(3 + 4j), 1.0), (0.6 + 0.8j) * length)
    inputs = (3 * noise(2, 5)).requires_grad_(), torch.tensor([0.3, 0.7]).double().requires_grad_()
    assert torch.autograd.gradcheck(prior.prox, inputs)


@pytest.mark.parametrize(("ball", "p"), [(cs.L1Ball, 1), (cs.L2Ball, 2), (cs.LinfBall, "inf")])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_projection_matches_cvxpy(ball, p, dtype):
    x, radii = noise(4, 12, dtype=dtype), torch.tensor([0.0, 0.7, 2.0, 100.0]).double()
    for ours, point, radius in zip(ball(radii).project(x), x.numpy(), radii.numpy()):
        v = cp.Variable(12, complex=x.is_complex())
        cp.Problem(cp.Minimize(cp.sum_squares(v - point)), [cp.norm(v, p) <= radius]).solve(
            cp.CLARABEL
        )
        assert_close(ours.numpy(), v.value, rtol=0, atol=2e-4)
    assert torch.equal(ball(1.0).project(torch.tensor([0.3, 0.4])), torch.tensor([0.3, 0.4]))
    assert torch.autograd.gradcheck(
        lambda x, r: ball(r).project(x), (x[1:].requires_grad_(), radii[1:].requires_grad_())
    )


def test_l1_projection_by_sorting_agrees():
    x, ball = real(5, 40).round(decimals=1), cs.L1Ball(3.0)
    assert_close(torch.vmap(ball.project)(x), ball.project(x))


@pytest.mark.parametrize(("shape", "isotropic"), [((20,), True), ((5, 6), True), ((5, 6), False)])
def test_tv_projection_matches_cvxpy(shape, isotropic):
    x, ball = real(*shape), cs.TVBall(6.0, isotropic=isotropic)
    v = cp.Variable(x.numel())
    c = cp.reshape(
        dense(cs.Gradient(len(shape), False), shape, x.dtype).numpy() @ v, (len(shape), -1), "C"
    )
    variation = cp.sum(cp.norm(c, axis=0) if isotropic else cp.abs(c))
    cp.Problem(cp.Minimize(cp.sum_squares(v - x.flatten().numpy())), [variation <= 6]).solve(
        cp.CLARABEL
    )
    assert_close(ball.project(x).flatten().numpy(), v.value, rtol=0, atol=2e-4)
    assert torch.equal(ball.project(x / 100), x / 100)
    assert torch.autograd.gradcheck(
        cs.TVBall(6.0, max_iter=15).project, x.requires_grad_(), fast_mode=True
    )


@given(k=st.integers(1, 9), clusters=st.integers(1, 4), seed=st.integers(0, 99))
def test_clustered_projection_matches_brute_force(k, clusters, seed):
    x = real(6, 9, seed=seed)
    supports = torch.tensor(list(itertools.product([0.0, 1.0], repeat=9))).double()

    def allowed(s):
        return (s.sum(1) <= k) & ((s.diff(prepend=0 * s[:, :1]) > 0).sum(1) <= clusters)

    ours = cs.Clustered(clusters).project(x, k)
    assert allowed((ours != 0).double()).all()
    assert_close(ours.square().sum(1), (x.square() @ supports[allowed(supports)].T).amax(1))


def test_groups_by_label():
    kept = cs.Groups(torch.tensor([0, 1, 0, 2])).project(torch.tensor([2.0, 2.5, 2.0, 1.0]), 1)
    assert kept.tolist() == [2, 0, 2, 0]


@pytest.mark.parametrize("shape", [(2, 1, 20, 23), (1, 2, 9, 70), (1, 1, 5, 3), (1, 1, 1, 12)])
def test_nonlocal_paths_agree(shape, tensor_path, two_threads):
    model, images = cs.Nonlocal(group=7, radius=26), real(*shape)
    thresholds = torch.linspace(0.8, 1.5, shape[0]).double()
    matches = model.match(images)
    filtered = model.filter(images, matches, thresholds)
    assert_close(model.filter(images, matches, 0 * thresholds), images)
    tensor_path()
    assert torch.equal(model.match(images), matches)
    assert_close(model.filter(images, matches, thresholds), filtered)
    assert torch.autograd.gradcheck(
        lambda x: model.filter(x, matches, thresholds), images.requires_grad_(), fast_mode=True
    )


def test_nonlocal_model_matches_plain_loops():
    x, window = real(9, 10).numpy(), np.outer(*[np.kaiser(4, 2)] * 2)
    total, cover = np.zeros((2, 9, 10))
    for r, c in itertools.product([0, 3, 5], [0, 3, 6]):
        near = [
            (slice(i, i + 4), slice(j, j + 4))
            for i, j in np.ndindex(6, 7)
            if max(abs(i - r), abs(j - c)) <= 2
        ]
        near = sorted(near, key=lambda b: ((x[b] - x[r : r + 4, c : c + 4]) ** 2).sum())[:3]
        coefficients = scipy.fft.dctn(np.stack([x[b] for b in near]), norm="ortho")
        kept = np.abs(coefficients) > 2.7 * 0.4
        kept[0, 0, 0] = True
        for b, block in zip(near, scipy.fft.idctn(coefficients * kept, norm="ortho")):
            total[b] += window * block / kept.sum()
            cover[b] += window / kept.sum()
    assert_close(cs.Nonlocal(4, 3, 3, 2)(x, 0.4).numpy(), total / cover)


def test_denoisers_see_the_callers_units():
    seen = []
    A, x = cs.Inpainting(torch.ones(6, 6)), torch.full((2, 6, 6), 200.0)
    cs.ADMM(lambda x, sigma: seen.append((x, sigma)) or x)(A(x), A)
    assert_close(seen[0], (x[:, None], torch.full((2, 1, 1, 1), 100.0)))
    assert cs.ADMM(torch.nn.Conv2d(1, 1, 1))(A(x), A).shape == x.shape


@pytest.mark.parametrize("views", [2, 4])
def test_views_are_the_mean_over_mirrored_problems(views):
    net = cs.ADMM(cs.ConvPrior(8)).unroll(3).double()
    x, mask = noise(2, 9, 14).real, cs.masks.random((9, 14), 0.5, seed=0)
    A = cs.Inpainting(mask)
    singles = []
    for axes in [(), (-2, -1), (-1,), (-2,)][:views]:
        B = cs.Inpainting(mask.flip(axes))
        singles.append(net(B(x.flip(axes)), B, 0.1).flip(axes))
    net.views = views
    assert_close(net(A(x), A, 0.1), singles[0])  # training takes one view
    cs.save_model("net.safetensors", net)
    result = cs.load_model("net.safetensors").solve(A(x), A, 0.1)
    assert_close(result.x, torch.stack(singles).mean(0))
    assert_close(result.residual, (A(result.x) - A(x)).flatten(1).norm(dim=1))


@pytest.mark.parametrize(
    "solver, views, A, message",
    [
        (cs.ADMM(cs.ConvPrior(2)).unroll(2), 3, cs.Gaussian((8, 8), 0.5), "one of 1, 2, 4"),
        (cs.SARA().unroll(2), 2, cs.Gaussian((8, 8), 0.5), "network with a prior"),
        (cs.ADMM(), 2, cs.Gaussian((8, 8), 0.5), "network with a prior"),
        (cs.ADMM().unroll(2), 2, cs.Gaussian((8,), 0.5), "need images"),
    ],
)
def test_views_that_make_no_sense(solver, views, A, message):
    solver.eval().views = views
    with pytest.raises(ValueError, match=message):
        solver(A(torch.rand(A.ishape)), A)


def test_conv_prior_ignores_scale_and_phase():
    net, A = (
        cs.ADMM(cs.ConvPrior(8, complex_images=True)).unroll(3).double(),
        cs.SpreadSpectrum((9, 14), 0.5),
    )
    y, c = A(noise(2, 9, 14)), 1e4 * (0.6 + 0.8j)
    assert_close(net(c * y, A, 1e3) / c, net(y, A, 0.1))
    with pytest.raises(ValueError, match="domain='real'"):
        cs.ADMM(cs.ConvPrior(8))(y, A)
