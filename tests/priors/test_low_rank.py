"""The low-rank model, and channels that are seen together."""

import cvxpy
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import dense, half, noise, real
from torchcs.operators.joint import Channels
from torchcs.priors.base import Scale
from torchcs.priors.groups import Blocks

ALIGNED, MOVING = Channels(moving=False, mixed=False), Channels(moving=True, mixed=False)


def shrunk(model, x, level, channels=None, turn=None):
    level = level * torch.ones(len(x), dtype=x.real.dtype)
    return model.shrink(x, level, Scale(level, level, channels), None, turn)[0]


def test_it_is_a_shrinkage_of_singular_values():
    x, level, window = real(11, 13).numpy(), 0.7, np.outer(*[np.kaiser(4, 2.4)] * 2)
    blocks = [(slice(i, i + 4), slice(j, j + 4)) for i, j in np.ndindex(8, 10)]
    tau = 1.5 * (5 / 4) ** 0.5 * (level * (4 + 24**0.5)) ** 2
    total, cover = np.zeros((2, 11, 13))
    for corner in Blocks(torch.empty(1, 11, 13), 4).grid(3, 0).tolist():
        own = x[corner // 13 :, corner % 13 :][:4, :4]
        near = sorted(blocks, key=lambda block: ((x[block] - own) ** 2).sum())[:24]
        Y = np.stack([x[block].ravel() for block in near])
        U, s, V = np.linalg.svd(Y - Y.mean(0), full_matrices=False)
        t = s**2 / (s**2 + tau)
        for block, row in zip(near, Y.mean(0) + U * s * (3 * t**2 - 2 * t**3) @ V):
            total[block] += window * row.reshape(4, 4)
            cover[block] += window
    assert_close(cs.LowRank()(x, level).numpy(), total / cover)


@pytest.mark.parametrize(
    ("x", "channels"),
    [
        (real(2, 10, 37), None),
        (noise(1, 14, 15), None),
        (real(1, 3, 2), None),
        (real(1, 3, 14, 15), ALIGNED),
        (real(1, 7, 12, 13), Channels(moving=False, mixed=True)),
        (noise(1, 9, 7, 9), MOVING),
    ],
)
def test_kernels_and_tensors_agree(x, channels, tensor_path, two_threads):
    cases = [*((cs.LowRank(), turn) for turn in range(4)), (cs.Nonlocal(4, radius=5), None)]
    compiled = [shrunk(model, x, 0.5, channels, turn) for model, turn in cases]
    single = x.to(torch.complex64 if x.is_complex() else torch.float32)
    assert_close(shrunk(cs.LowRank(), single, 1e-5, channels), single, atol=1e-2, rtol=0)
    tensor_path()
    for (model, turn), expected in zip(cases, compiled):
        assert_close(shrunk(model, x, 0.5, channels, turn), expected)


def test_the_gradient_is_right():
    x, level = real(1, 9, 10).requires_grad_(), torch.tensor(0.6).double().requires_grad_()
    assert torch.autograd.gradcheck(lambda *a: shrunk(cs.LowRank(), *a), (x, level), fast_mode=True)


def test_blocks_are_followed_from_frame_to_frame():
    scene = real(40, 40)
    film = torch.stack([scene[2 * t :, 3 * t :][:24, :24] for t in range(4)])[None, None]
    found = Blocks(film, 4).match(film, torch.tensor([15 * 24 + 15]), 4, radius=3, span=4)
    assert found.flatten().tolist() == [(24 * t + 15 - 2 * t) * 24 + 15 - 3 * t for t in range(4)]


@pytest.mark.parametrize(("isnr", "turned"), [(None, False), (25, False), (30, True)])
def test_it_beats_the_fixed_transform(isnr, turned):
    x = cs.phantoms.photograph("astronaut", 48)
    x = x * torch.exp(1j * torch.linspace(0, 2, 48)) if turned else x
    A = cs.SpreadSpectrum(x.shape, 0.3, 0) if turned else cs.Scrambled(x.shape, 0.3, 0)
    y, sigma = cs.simulate(A, x, isnr=isnr, seed=0) if isnr else (A(x), 0)
    solvers = cs.RCoS(), cs.RCoS(cs.LowRank()), cs.ADMM(cs.LowRank())
    fixed, *ours = (cs.snr(solver(y, A, sigma), x) for solver in solvers)
    assert ours[0] > fixed + 0.3 and ours[1] > fixed - 0.5


@pytest.mark.parametrize("model", [cs.Nonlocal, cs.LowRank])
def test_colours_gain_from_each_other(model):
    x = cs.phantoms.photograph("coffee", 32, colour=True)
    A = cs.Inpainting(cs.masks.random(x.shape, 0.3, seed=0))
    apart, joint = (cs.snr(cs.RCoS(model())(A(x), B), x, ndim=3) for B in (A, cs.Joint(A, 3)))
    assert joint > apart + 1


def test_joint_total_variation_matches_cvxpy():
    x, A = real(2, 4, 5), cs.Joint(cs.Inpainting(half((2, 4, 5))), 2)
    y, M = A(x), dense(A, x.shape, torch.float64).numpy()
    D = dense(cs.Gradient(), x.shape, torch.float64).numpy().reshape(4, 20, 40)
    u = cvxpy.Variable(40)
    tv = cvxpy.sum(cvxpy.norm(cvxpy.vstack([part @ u for part in D]), 2, axis=0))
    misfit = M @ u - y.flatten().numpy()
    tight = {"isotropic": True, "tol": 1e-9, "max_iter": 5000}
    for solver, objective, bounds in [
        (cs.BasisPursuit(cs.Gradient(), **tight), tv, [misfit == 0]),
        (cs.ADMM(weight=0.2, **tight), cvxpy.sum_squares(misfit) / 2 + 0.2 * tv, []),
    ]:
        cvxpy.Problem(cvxpy.Minimize(objective), bounds).solve()
        assert_close(solver(y, A).flatten().numpy(), u.value, atol=2e-3, rtol=0)


def test_a_start_of_ones_own_is_used():
    x = cs.phantoms.photograph("camera", 24)
    A = cs.SENSE(half(x.shape), cs.phantoms.coil_maps(x.shape, 3))
    y, sigma = cs.simulate(A, x, isnr=30, seed=0)
    first = cs.FISTA().unroll(7)(y, A, sigma).detach()
    given = cs.ADMM(cs.LowRank(steps=2))(y, A, sigma, x0=first)
    assert_close(
        cs.ADMM(cs.LowRank(steps=2), start=cs.FISTA(), warmup=7)(y, A, sigma),
        given,
        atol=1e-3,
        rtol=0,
    )
    with pytest.raises(TypeError, match="start"):
        cs.RCoS(start="fista")


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda A: cs.Joint(A), "give count"),
        (lambda A: cs.Joint(cs.Inpainting(half((2, 4, 4))), 3), "3 channels"),
        (lambda A: cs.Joint(cs.Joint(A, 2), 2), "not joint itself"),
        (lambda A: cs.reconstruct(torch.ones(4, 4), A, joint=True), "`joint` needs several"),
        (lambda A: cs.LowRank(spacing=0), "spacing"),
    ],
)
def test_bad_settings_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(cs.Inpainting(half((4, 4))))
