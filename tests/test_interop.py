"""Operators keep their meaning in and from other libraries."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import half, noise, real
from torchcs import interop


def test_scipy():
    matrix, y = noise(12, 6), noise(12, seed=1)
    solved = scipy.sparse.linalg.lsqr(
        interop.to_scipy(cs.Matrix(matrix, (2, 3))), y.numpy(), atol=0, btol=0, iter_lim=50
    )[0]
    assert_close(solved, (torch.linalg.pinv(matrix) @ y).numpy())
    A = interop.from_scipy(scipy.sparse.csr_array(matrix.numpy()), ishape=(2, 3))
    x = real(4, 2, 3).requires_grad_()
    assert_close(A(x), x.flatten(1).cdouble() @ matrix.T)
    assert cs.dottest(A) < 1e-12 and torch.autograd.gradcheck(A, x)


def test_pylops():
    pylops = pytest.importorskip("pylops")
    assert pylops.utils.dottest(interop.to_pylops(cs.Fourier(half((5, 6)))), complexflag=3)
    x = real(5, 6)
    assert_close(interop.to_pylops(cs.Gradient(), (5, 6)) @ x.numpy(), cs.Gradient()(x).numpy())
    A = interop.from_pylops(pylops.Gradient((5, 6), kind="forward"))
    assert_close(A(x), cs.Gradient(periodic=False)(x))
    sampler = interop.from_pylops(pylops.Restriction(30, np.arange(0, 30, 2)))
    assert cs.snr(cs.ADMM(analysis=cs.Gradient(1))(torch.ones(15), sampler), torch.ones(30)) > 40


def test_sigpy():
    sigpy, mri = pytest.importorskip("sigpy"), pytest.importorskip("sigpy.mri")
    maps, x, mask = noise(3, 6, 7), noise(6, 7, seed=1), half((6, 7))
    ours, theirs = cs.SENSE(mask, maps), mri.linop.Sense(maps.numpy(), weights=mask.numpy())
    assert_close(interop.from_sigpy(theirs).gram(x), ours.gram(x))
    exported = interop.to_sigpy(ours)
    assert isinstance(exported, sigpy.linop.Linop)
    assert_close((exported.H * theirs)(x.numpy()), theirs.N(x.numpy()))


def test_deepinv():
    physics = pytest.importorskip("deepinv.physics")
    mask, x = half((8, 8)).float(), torch.randn(3, 2, 8, 8)
    theirs, exported = (
        physics.MRI(mask=mask),
        interop.to_deepinv(cs.Fourier(mask), complex_channels=True),
    )
    assert_close(exported(x), theirs(x))
    assert_close(exported.A_adjoint(x), theirs.A_adjoint(x))
    image = torch.complex(*x.unbind(1))
    assert_close(
        interop.from_deepinv(theirs, (8, 8), complex_channels=True).gram(image),
        cs.Fourier(mask).gram(image),
    )
    kernel = torch.rand(3, 3)
    blur = interop.from_deepinv(physics.Blur(kernel[None, None], padding="circular"), (2, 8, 8))
    assert_close(blur(x), interop.to_deepinv(cs.Blur((8, 8), kernel))(x))
    assert cs.dottest(blur) < 1e-4


def test_astra_has_an_adjoint_and_agrees_with_radon():
    import astra

    x, degrees = cs.phantoms.photograph("camera", 33), torch.arange(12) * 15.0
    rays = astra.create_proj_geom("parallel", 1.0, 47, degrees.deg2rad().numpy())
    A = cs.interop.from_astra(rays, astra.create_vol_geom(33, 33))
    assert cs.dottest(A, tol=1e-4) < 1e-4
    assert cs.snr(A(x).T, cs.Radon(x.shape, degrees)(x)) > 28
