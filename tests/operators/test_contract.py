"""What every operator promises."""

import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.autograd import gradcheck, gradgradcheck
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import OPERATORS, SENSING, dense, half, make, noise, real

every = pytest.mark.parametrize("name", OPERATORS)


@every
@pytest.mark.parametrize("shape", [(13, 17), (1, 16), (4, 4)])
def test_adjoint_is_the_conjugate_transpose(name, shape):
    A, shape = make(name, shape)
    assert cs.dottest(A, shape) < 1e-10
    x = noise(*shape)
    y = noise(*A(x).shape, seed=1)
    assert_close((A(x).conj() * y).sum(), (x.conj() * A.H(y)).sum(), rtol=1e-10, atol=1e-10)


@every
@given(
    shape=st.tuples(st.integers(1, 9), st.integers(1, 9)),
    batch=st.lists(st.integers(1, 3), max_size=2),
    dtype=st.sampled_from([torch.float32, torch.float64, torch.complex64, torch.complex128]),
)
def test_batches_sizes_and_precisions(name, shape, batch, dtype):
    A, shape = make(name, shape)
    x = noise(*batch, *shape, dtype=dtype)
    kept = x.clone()
    y = A(x)
    back = A.H(y)
    assert y.dtype.to_real() == back.dtype.to_real() == dtype.to_real()
    assert back.shape == x.shape and torch.equal(x, kept)
    alone = A(x.reshape(-1, *shape)[-1].to(torch.complex128))
    assert_close(y.reshape(-1, *alone.shape)[-1].to(alone.dtype), alone, rtol=1e-3, atol=1e-3)
    assert_close(A.gram(x), back, rtol=1e-3, atol=1e-3 * float(back.detach().abs().max()))


@every
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_differentiable_twice_and_forwards(name, dtype):
    A, shape = make(name, (3, 4))
    A.requires_grad_(False)
    x = noise(*shape, dtype=dtype).requires_grad_()
    y = noise(*A(x).shape, dtype=dtype).requires_grad_()
    for operator, point in ((A, x), (A.H, y), (A.gram, x)):
        assert gradcheck(operator, point, check_forward_ad=True, fast_mode=True)
        assert gradgradcheck(operator, point, fast_mode=True)


@every
def test_function_transforms(name):
    A, shape = make(name)
    A.requires_grad_(False)
    x = noise(3, *shape)
    assert_close(torch.vmap(A, in_dims=-1)(x.movedim(0, -1)), A(x))
    assert_close(torch.vmap(A.H)(A(x)), A.H(A(x)))
    assert_close(torch.func.jvp(A, (x[0],), (x[1],))[1], A(x[1]))
    slope = torch.vmap(torch.func.grad(lambda v: A(v).abs().square().sum() / 2))(x.real)
    assert_close(slope, A.gram(x.real).real)


@every
def test_own_tensors_get_gradients(name):
    A, shape = make(name, (3, 4))
    A = A.double()
    own = {
        k: v.clone().requires_grad_()
        for k, v in A.state_dict().items()
        if v.is_floating_point() or v.is_complex()
    }
    x = noise(*shape).requires_grad_()

    def both(x, *values):
        with torch.nn.utils.stateless._reparametrize_module(A, dict(zip(own, values))):
            return A(x), A.H(A(x)), A.gram(x)

    assert gradcheck(both, (x, *own.values()), fast_mode=True, check_forward_ad=True)
    assert gradgradcheck(both, (x, *own.values()), fast_mode=True)


@every
def test_nothing_is_saved_for_backward(name):
    A, shape = make(name)
    saved = []
    with torch.autograd.graph.saved_tensors_hooks(lambda t: saved.append(t.numel()), lambda t: t):
        A.requires_grad_(False)(noise(7, *shape).requires_grad_())
    assert max(saved, default=0) <= 1


@every
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_spectrum_and_norm_match_the_dense_matrix(name, dtype):
    A, shape = make(name)
    A.requires_grad_(False)
    M, x = dense(A, shape), noise(*shape, dtype=dtype)
    assert_close(float(A.norm(shape)), float(torch.linalg.matrix_norm(M, 2)), rtol=1e-2, atol=0)
    if (spectrum := A.spectrum(x)) is not None:
        expected = (M.mH @ M @ x.flatten().to(M.dtype)).view(shape)
        c = spectrum.to(x)
        assert_close(
            spectrum.back(spectrum.values * c), expected if x.is_complex() else expected.real
        )
        assert_close(
            (spectrum.counts * spectrum.values * c.abs() ** 2).sum(), A(x).abs().square().sum()
        )


@every
def test_casts_and_moves(name):
    A, shape = make(name)
    x = noise(*shape, dtype=torch.complex64)
    expected = A(x)
    for cast in (lambda A: A.double(), lambda A: A.float(), lambda A: A.to(torch.float64)):
        assert_close(cast(A)(x), expected)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close(A(x), expected)
        assert A(x.real.bfloat16()).isfinite().all()
    A.to("meta")
    assert all(values.is_meta for values in A.state_dict().values())
    result = A.H(A(x.to("meta")))
    assert result.is_meta and result.shape == x.shape


@every
def test_copies_are_faithful(name):
    A, shape = make(name)
    x = noise(*shape)
    expected = A.gram(x)
    torch.manual_seed(99)
    other, _ = make(name)
    other.gram(x)
    other.load_state_dict(A.state_dict())
    for twin in (copy.deepcopy(A), pickle.loads(pickle.dumps(A)), other):
        assert_close(twin.gram(x), expected, rtol=0, atol=0)


@every
def test_modes_mix(name):
    A, shape = make(name)
    with torch.inference_mode():
        expected = A.gram(noise(*shape))
    x = noise(*shape).requires_grad_()
    A.gram(x).abs().sum().backward()
    assert x.grad.isfinite().all()
    assert_close(A.gram(x), expected)


@every
def test_both_paths_agree(name, tensor_path, two_threads):
    A, shape = make(name, (13, 18))
    x = noise(2, *shape)
    y, back = A(x), A.H(A(x))
    tensor_path()
    assert_close(A(x), y, rtol=0, atol=1e-9)
    assert_close(A.H(y), back, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", SENSING)
def test_bad_input_is_named(name):
    A, shape = make(name)
    with pytest.raises(ValueError, match=r"x has shape \(2, 3\).*needs"):
        A(torch.ones(2, 3))
    with pytest.raises(ValueError, match="y has shape"):
        A.H(torch.ones(1))
    with pytest.raises(TypeError, match=r"x must be floating.*int64.*float\(\)"):
        A(torch.ones(shape, dtype=torch.long))
    with pytest.raises(ValueError, match="device meta"):
        A(torch.ones(shape, device="meta"))


@pytest.mark.parametrize("kind", [cs.SpreadSpectrum, cs.Scrambled, cs.Gaussian])
def test_randomness_is_local(kind):
    state, x = torch.get_rng_state(), real(6, 6)
    first, again, other = (kind((6, 6), 0.5, seed)(x) for seed in (0, 0, 1))
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.equal(first, again) and not torch.equal(first, other) and len(first) == 18


PER_ITEM = {
    "fourier": lambda i: cs.Fourier(half((3, 5, 6))[i]),
    "matrix": lambda i: cs.Matrix(noise(3, 7, 30)[i], (5, 6)),
    "inpainting": lambda i: cs.Inpainting(half((3, 5, 6))[i]),
    "blur": lambda i: cs.Blur((5, 6), real(3, 3, 3)[i]),
    "cassi": lambda i: cs.CASSI(real(3, 5, 6)[i], 3),
    "sense-mask": lambda i: cs.SENSE(half((3, 5, 6))[i], noise(3, 5, 6)),
    "sense-maps": lambda i: cs.SENSE(half((5, 6)), noise(3, 3, 5, 6)[i]),
    "nufft": lambda i: cs.NUFFT((5, 6), real(20, 2) / 9, noise(3, 3, 5, 6)[i]),
    "scaled": lambda i: cs.Fourier(half((5, 6))) * torch.tensor([1.0, 2.0, 0.1])[i],
}


@pytest.mark.parametrize("name", PER_ITEM)
def test_each_item_may_have_its_own(name):
    A = PER_ITEM[name](slice(None))
    x, solver = noise(3, 3, *A.ishape), cs.ADMM(max_iter=30, tol=0)
    y = A(x)
    result = solver(y, A, 0.1)
    assert A.batch_shape == (3,) and cs.dottest(A) < 1e-10
    for i in range(3):
        alone = PER_ITEM[name](i)
        assert_close(y[:, i], alone(x[:, i]))
        assert_close(A.norm()[i], alone.norm())
        assert_close(result[:, i], solver(y[:, i], alone, 0.1))
    assert_close(torch.vmap(A)(x[0]), A(x[0, :, None]))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: cs.Fourier(torch.zeros(4, 4)), "mask is empty"),
        (lambda: cs.Fourier(torch.ones(4)), "mask needs at least 2 axes"),
        (lambda: cs.Inpainting(torch.full((2, 2), torch.nan)), "mask must be finite"),
        (lambda: cs.SpreadSpectrum((4, 4), 1.5), "ratio must be positive and at most 1"),
        (lambda: cs.SpreadSpectrum((4, 4), 0.001), "leaves none"),
        (lambda: cs.Gaussian((4096, 4096), 0.5), "GB.*SpreadSpectrum"),
        (lambda: cs.Matrix(torch.ones(2, 6), (2, 2)), "6 columns"),
        (lambda: cs.Block((8, 8), torch.ones(2, 6)), "matrix must be"),
        (lambda: cs.Wavelet("bior2.2"), "orthogonal"),
        (lambda: cs.Wavelet(ndim=4), "ndim must be from 1 to 3"),
        (lambda: cs.WaveletDictionary().H(torch.ones(3, 4, 4)), "8 bands"),
        (lambda: cs.SENSE(torch.ones(4, 4), torch.ones(4, 4, 2)), "coils before"),
        (lambda: cs.NUFFT((4, 4), torch.full((3, 2), 3.0)), "cycles a pixel"),
        (lambda: cs.Gaussian((4,), 0.5) @ cs.Gaussian((4,), 0.5), "A @ B"),
        (lambda: cs.Gaussian((4,), 0.5) + cs.Gaussian((4,), 0.75), "same shapes"),
        (lambda: cs.Gradient().norm(), "give the shape"),
    ],
)
def test_bad_construction_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_dottest_catches_a_missing_conjugate():
    class Wrong(cs.LinearOperator):
        def forward(self, x):
            return (1 + 1j) * x

        adjoint = forward

    with pytest.raises(AssertionError, match="Wrong fails the dot test"):
        cs.dottest(Wrong(), (4, 4))


def test_a_changed_tensor_is_not_served_from_a_cache():
    A = cs.Matrix(torch.eye(3))
    assert A.norm() == 1
    A.matrix.mul_(2)
    assert A.norm() == 2
