"""Convex solvers reach CVXPY's optimum."""

import cvxpy as cp
import pytest
import torch

import torchcs as cs
from tests.catalog import dense, half, picture, real

SHAPE = (8, 8)
SENSING = {
    "tight": lambda: cs.SpreadSpectrum(SHAPE, 0.4, seed=0),
    "fourier": lambda: cs.Fourier(half(SHAPE)),
    "dense": lambda: cs.Gaussian(SHAPE, 0.5, seed=0),
    "general": lambda: cs.Gaussian(SHAPE, 0.5, seed=0) @ cs.Identity(),
}
ANALYSIS = {
    "basis": (cs.Wavelet("db2", 2), False),
    "dictionary": (cs.WaveletDictionary(levels=2), False),
    "tv": (cs.Gradient(), True),
    "anisotropic": (cs.Gradient(periodic=False), False),
}
TIGHT = {"tol": 1e-6, "max_iter": 20000}
pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")


def posed(kind, domain):
    A = SENSING[kind]()
    x = picture(8) - 0.2
    y, sigma = cs.simulate(A, x * (1 + 1j * x.T) if domain == "complex" else x, isnr=25, seed=0)
    v = cp.Variable(64, complex=domain == "complex", nonneg=domain == "nonnegative")
    return A, y, float(sigma), v, cp.norm(dense(A, SHAPE).numpy() @ v - y.flatten().numpy())


def l1(analysis, grouped, v):
    c = dense(analysis, SHAPE, torch.float64).numpy() @ v
    return (
        cp.sum(cp.norm(cp.vstack([cp.abs(c[:64]), cp.abs(c[64:])]), axis=0))
        if grouped
        else cp.norm1(c)
    )


def check(objective, constraints, v, x):
    best = cp.Problem(cp.Minimize(objective), constraints).solve(cp.CLARABEL)
    v.value = x.flatten().numpy()
    assert objective.value == pytest.approx(best, rel=1e-3)
    assert all(constraint.violation() < 1e-4 for constraint in constraints)


@pytest.mark.parametrize("kind", SENSING)
@pytest.mark.parametrize(
    ("prior", "domain"),
    [
        *((name, "real") for name in ANALYSIS),
        ("tv", "nonnegative"),
        ("dictionary", "nonnegative"),
        ("basis", "complex"),
    ],
)
def test_basis_pursuit(kind, prior, domain):
    A, y, sigma, v, misfit = posed(kind, domain)
    m = A.measurements
    bound = sigma * (m + 2 * (m if y.is_complex() else 2 * m) ** 0.5) ** 0.5
    x = cs.BasisPursuit(*ANALYSIS[prior], domain=domain, **TIGHT)(y, A, sigma)
    check(l1(*ANALYSIS[prior], v), [misfit <= bound], v, x)


@pytest.mark.parametrize("kind", SENSING)
@pytest.mark.parametrize(
    ("prior", "domain"),
    [
        ("tv", "real"),
        ("tv", "complex"),
        ("anisotropic", "nonnegative"),
        ("basis", "real"),
        ("quadratic", "real"),
    ],
)
def test_admm(kind, prior, domain):
    A, y, _, v, misfit = posed(kind, domain)
    if prior == "quadratic":
        penalty = cp.sum_squares(dense(cs.Laplacian(), SHAPE, torch.float64).numpy() @ v)
        solver = cs.ADMM(cs.Tikhonov(), cs.Laplacian(), 0.02, domain=domain, **TIGHT)
    else:
        analysis, grouped = ANALYSIS[prior]
        penalty, solver = (
            l1(analysis, grouped, v),
            cs.ADMM(cs.Laplace(), analysis, 0.02, isotropic=grouped, domain=domain, **TIGHT),
        )
    check(misfit**2 / 2 + 0.02 * penalty, [], v, solver(y, A))


def test_admm_reports_the_weight_that_it_chose():
    A, y, sigma, *_ = posed("dense", "real")
    chosen = cs.ADMM(**TIGHT).solve(3 * y, 3 * A, 3 * sigma)
    assert cs.snr(cs.ADMM(weight=float(chosen.weight), **TIGHT)(3 * y, 3 * A), chosen.x) > 70


@pytest.mark.parametrize("kind", ["dense", "general"])
@pytest.mark.parametrize("balls", ["l1", "l2", "linf", "tv", "fused"])
def test_lasso(kind, balls):
    A, y, _, v, misfit = posed(kind, "real")
    known = {
        "l1": (cs.L1Ball(6.0), cp.norm1(v) <= 6),
        "l2": (cs.L2Ball(1.0), cp.norm(v) <= 1),
        "linf": (cs.LinfBall(0.1), cp.norm_inf(v) <= 0.1),
        "tv": (cs.TVBall(8.0), l1(cs.Gradient(periodic=False), True, v) <= 8),
    }
    ours, theirs = zip(*(known[name] for name in (("l1", "tv") if balls == "fused" else (balls,))))
    check(misfit, list(theirs), v, cs.Lasso(ours, **TIGHT)(y, A))


@pytest.mark.parametrize(
    ("solver", "steps"),  # enough steps for the unrolled gradient to settle
    [
        (cs.ADMM(weight=0.03, tol=1e-9), 800),
        (cs.BasisPursuit(cs.Gradient(), True, tol=1e-9, max_iter=5000), 2400),
    ],
)
def test_implicit_gradient_matches_long_unrolling(solver, steps):
    A = cs.Gaussian((5, 5), 0.8, seed=0)
    y, direction = A(picture(5)).requires_grad_(), real(5, 5)
    implicit, long = (
        torch.autograd.grad((net(y, A, 0.05) * direction).sum(), [y, *net.parameters()])
        for net in (solver.unroll(None), solver.unroll(steps, shared=True))
    )
    torch.testing.assert_close(implicit, long, rtol=1e-3, atol=1e-3)
