"""What every solver promises."""

import copy
import gc
import pickle
import warnings
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import SOLVERS, half, noise, picture

every = pytest.mark.parametrize("name", SOLVERS)
pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")


class Sampler(cs.LinearOperator):
    """A user's operator, which tells the solvers nothing."""

    def __init__(self, matrix):
        super().__init__((12, 12), (len(matrix),))
        self.matrix = matrix

    def forward(self, x):
        return x.flatten(-2).to(x.dtype.to_complex()) @ self.matrix.to(x.dtype.to_complex()).T

    def adjoint(self, y):
        return (y @ self.matrix.to(y.dtype).conj()).unflatten(-1, (12, 12))


OPERATORS = {
    "spectrum": lambda: cs.SpreadSpectrum((12, 12), 0.4, seed=0),
    "fourier": lambda: cs.Fourier(half((12, 12))),
    "own": lambda: Sampler(noise(60, 144)),
}
both = pytest.mark.parametrize("kind", ["spectrum", "own"])


def measured(kind="spectrum", x=None):
    A = OPERATORS[kind]()
    y, sigma = cs.simulate(A, picture() if x is None else x, isnr=35, seed=0)
    return y, A, sigma


def close(a, b, tol=1e-6):
    assert (a - b).norm() <= tol * b.norm()


@every
@pytest.mark.parametrize("c", [1e-8, 1e8])
def test_scale_does_not_matter(name, c):
    y, A, sigma = measured()
    expected = SOLVERS[name](max_iter=20)(y, A, sigma)
    close(SOLVERS[name](c, max_iter=20)(c * y, A, c * sigma) / c, expected)
    close(SOLVERS[name](max_iter=20)(c * y, c * A, c * sigma), expected)
    single = SOLVERS[name](c, max_iter=20)((c * y).cfloat(), A, c * sigma)
    assert single.dtype == torch.complex64
    close(single / c, expected, 0.05)


@every
@both
def test_batch_mates_do_not_matter(name, kind):
    y, A, sigma = measured(kind, torch.stack([picture(), picture(seed=1).T, picture(seed=2) ** 2]))
    factors = torch.tensor([1.0, 1000.0, 0.0]).double()[:, None]
    y, sigma = factors[..., None] * y, factors * sigma
    solver = SOLVERS[name](domain="real", max_iter=40)
    together = solver.solve(y, A, sigma)
    assert together.x.shape == (3, 3, 12, 12) and together.iterations.shape == (3, 3)
    for place in [(0, 1), (1, 2), (2, 0)]:
        alone = solver.solve(y[place], A, sigma[place])
        close(together.x[place], alone.x)
        assert (together.iterations[place], together.converged[place]) == (
            alone.iterations,
            alone.converged,
        )


@every
def test_zero_is_harmless(name):
    y, A, _ = measured()
    result = SOLVERS[name]().solve(0 * y, A)
    assert not result.x.any() and result.iterations == 0 and result.converged


@every
@pytest.mark.parametrize("kind", OPERATORS)
@pytest.mark.parametrize("sigma", [0, 0.01])
def test_gradients_are_finite_on_constant_and_empty_images(name, kind, sigma):
    A = OPERATORS[kind]()
    x = torch.stack([picture(), torch.ones(12, 12), torch.zeros(12, 12)]).float()
    y, net = A(x).requires_grad_(), SOLVERS[name](domain="nonnegative").unroll(3)
    (net(y, A, sigma) - x).abs().mean().backward()
    assert y.grad.isfinite().all() and y.grad.any()
    assert all(p.grad.isfinite().all() for p in net.parameters())


@every
def test_complex_is_first_class(name):
    y, A, sigma = measured(x=picture() * torch.exp(1j * picture(seed=1).T))
    solver = SOLVERS[name](max_iter=20)
    close(solver(1j * y, A, sigma), 1j * solver(y, A, sigma))


@every
@pytest.mark.parametrize("kind", OPERATORS)
def test_status_is_true(name, kind):
    y, A, sigma = measured(kind)
    solver = SOLVERS[name](domain="nonnegative", max_iter=300)
    with warnings.catch_warnings(record=True, action="always") as caught:
        result = solver.solve(y, A, sigma)
    assert len(caught) == (not result.converged)
    assert result.x.min() >= 0
    assert_close(result.residual, (A(result.x) - y).norm())
    if isinstance(solver, (cs.BasisPursuit, cs.GAP)):
        m = A.measurements
        assert (
            result.converged
            and result.residual <= sigma * (m + 2 * m**0.5) ** 0.5 + 1e-3 * y.norm()
        )


@every
def test_running_out_of_steps_warns_once(name):
    y, A, sigma = measured()
    with pytest.warns(cs.ConvergenceWarning, match="2 of 2 items in max_iter=1") as caught:
        result = SOLVERS[name](max_iter=1).solve(torch.stack([y, y]), A, sigma)
    assert len(caught) == 1 and not result.converged.any() and (result.iterations == 1).all()


def test_an_impossible_bound_is_reported():
    A = cs.Matrix(torch.randn(20, 5))
    with pytest.warns(cs.ConvergenceWarning, match="sigma too small"):
        assert not cs.BasisPursuit(cs.Identity(1)).solve(torch.randn(20), A).converged


@every
def test_memory_is_flat_and_inputs_are_kept(name):
    y, A, sigma = measured()
    x0, solver, counts = picture(seed=3).cdouble(), SOLVERS[name](max_iter=31, tol=0), {}
    kept, attributes = (y.clone(), x0.clone()), set(vars(solver))

    def count(step, x):
        if step in (11, 31):
            gc.collect()
            counts[step] = sum(type(o) is torch.Tensor for o in gc.get_objects())

    x = solver(y.requires_grad_(), A, sigma, x0, callback=count)
    assert x.grad_fn is None and counts[31] <= counts[11] + 2
    assert torch.equal(y, kept[0]) and torch.equal(x0, kept[1]) and set(vars(solver)) == attributes


@every
@both
@pytest.mark.parametrize("shared", [False, True])
def test_untrained_network_is_the_classical_solver(name, kind, shared):
    y, A, sigma = measured(kind)
    solver = SOLVERS[name](domain="real", max_iter=12, tol=0)
    net = solver.unroll(12, shared=shared)
    close(net(y, A, sigma), solver(y, A, sigma), 1e-7)
    assert {p.shape for p in net.parameters()} == {(1 if shared else 12,)}
    assert not list(solver.parameters())


@every
def test_modes_mix_and_checkpointing_keeps_the_gradient(name):
    y, A, sigma = measured("fourier")
    net = SOLVERS[name](domain="real").unroll(4)
    with torch.inference_mode():
        expected = net(y, A, sigma)
    gradients = [
        torch.autograd.grad(net(y, A, sigma, gradient=mode).square().sum(), list(net.parameters()))
        for mode in ("unrolled", "checkpoint")
    ]
    assert_close(*gradients)
    assert any(g.any() for g in gradients[0])
    with torch.no_grad():
        close(net(y, A, sigma), expected)
    with torch.autocast("cpu", torch.bfloat16):
        close(net(y.cfloat(), A, sigma), expected, 0.05)


def test_a_deep_network_checkpoints_runs_of_steps():
    y, A, sigma = measured("fourier")
    net = cs.ADMM(cs.ConvPrior(4), domain="real").unroll(17).double()

    def gradient(mode, **options):
        kept = []
        with torch.autograd.graph.saved_tensors_hooks(lambda t: kept.append(t) or t, lambda t: t):
            loss = net(y, A, sigma, gradient=mode, **options).square().sum()
        return torch.autograd.grad(loss, list(net.parameters())), sum(t.nbytes for t in kept)

    (expected, whole), (found, part), steps = gradient("unrolled"), gradient("checkpoint"), []
    assert_close(found, expected)
    assert part < whole / 10
    assert_close(gradient("checkpoint", callback=lambda step, _: steps.append(step))[0], expected)
    assert steps == list(range(1, 18))


@every
def test_copies_and_threads_agree(name, two_threads, monkeypatch):
    # LAPACK rounds by its number of threads, so the machine's load must not change that here.
    monkeypatch.setattr("torchcs.kernels.cores._Share.of", lambda self, threads: threads)
    y, A, sigma = measured()
    solver = SOLVERS[name](max_iter=12)
    inputs = [y, 2 * y, y.conj(), y.roll(1)]
    alone = [solver(data, A, sigma) for data in inputs]
    with ThreadPoolExecutor(4, initializer=torch.set_num_threads, initargs=(2,)) as pool:
        assert_close(
            list(pool.map(lambda data: solver(data, A, sigma), inputs)), alone, rtol=0, atol=0
        )
    for twin in (copy.deepcopy(solver), pickle.loads(pickle.dumps(solver))):
        assert torch.equal(twin(y, A, sigma), alone[0])


@every
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": torch.ones(5)}, r"y has shape \(5,\).*\(58,\)"),
        ({"y": torch.full((58,), torch.nan)}, "y must be finite"),
        ({"y": torch.full((58,), torch.inf)}, "y must be finite"),
        ({"y": torch.ones(58, dtype=torch.long)}, "y must be floating"),
        ({"y": torch.ones(58, device="meta")}, "y is on device meta"),
        ({"y": torch.ones(0, 58)}, "y is empty"),
        ({"A": torch.ones(58, 144)}, "A must be a LinearOperator"),
        ({"sigma": -1}, "sigma must be zero or positive"),
        ({"sigma": torch.tensor(torch.nan)}, "sigma must be finite"),
        ({"sigma": torch.ones(3)}, "sigma must be one number or one per item"),
        ({"sigma": "guess"}, "sigma must be"),
        ({"x0": torch.ones(3, 3)}, r"x0 has shape \(3, 3\)"),
    ],
)
def test_bad_input_is_named(name, change, message):
    y, A, sigma = measured()
    with pytest.raises((ValueError, TypeError), match=message):
        SOLVERS[name]()(**{"y": y, "A": A, "sigma": sigma, **change})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y, A: cs.NormedPursuit(145)(y, A), "k must be from 1 to 144"),
        (lambda y, A: cs.IHT(145)(y, A), "k must be from 1 to 144"),
        (lambda y, A: cs.SARA(domain="positive"), "domain must be one of"),
        (lambda y, A: cs.SARA(cs.Wavelet), "got the class Wavelet"),
        (lambda y, A: cs.SARA(cs.Wavelet(ndim=3))(y, A), "ndim=2"),
        (lambda y, A: cs.SARA()(A, y), "measurements first"),
        (lambda y, A: cs.SARA().unroll(0), "n must be at least 1"),
        (lambda y, A: cs.SARA().unroll(None), "needs a convex solver"),
        (lambda y, A: cs.ADMM(cs.Laplace), "prior must be"),
        (lambda y, A: cs.ADMM(weight=-1), "weight must be"),
        (lambda y, A: cs.L1Ball(-1), "radius must be"),
        (lambda y, A: cs.Lasso(cs.L1Ball(1), cs.Gradient())(y, A), "basis must be orthonormal"),
        (lambda y, A: cs.RCoS()(torch.ones(2), cs.Matrix(torch.eye(2))), "needs images"),
    ],
)
def test_bad_settings_are_named(call, message):
    y, A, _ = measured()
    with pytest.raises((ValueError, TypeError), match=message):
        call(y, A)


def test_callback_sees_every_step_of_the_whole_batch(capsys):
    y, A, sigma = measured()
    seen = []
    result = cs.ADMM().solve(
        torch.stack([0 * y, y]), A, sigma, callback=lambda *a: seen.append(a), progress=True
    )
    assert [step for step, _ in seen] == list(range(1, result.iterations[1] + 1))
    assert torch.equal(seen[-1][1], result.x) and "ADMM" in capsys.readouterr().err


def test_what_is_not_sampled_is_ignored():
    x, A = picture(), OPERATORS["fourier"]()
    assert_close(cs.ADMM()(cs.Fourier(torch.ones(12, 12))(x), A), cs.ADMM()(A(x), A))
