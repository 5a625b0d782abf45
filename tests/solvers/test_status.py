"""`converged` is true only of right answers, gradients are usable, and extensions stay working."""

from typing import Any, NamedTuple

import pytest
import torch

import torchcs as cs
from tests.catalog import real
from torchcs.engine.progress import Bar
from torchcs.training import Reconstruction


@pytest.mark.parametrize("dense", [None, False])
@pytest.mark.parametrize("seed", range(6))
def test_gap_recovers_a_sparse_vector_in_single_precision(seed, dense):
    A = cs.Gaussian((128,), 0.5, seed)
    x = torch.cat([real(5, seed=seed).float(), torch.zeros(123)])
    result = cs.GAP(cs.Identity(1), dense=dense).solve(A(x), A)
    assert result.converged and (result.x - x).norm() < 1e-3 * x.norm()


class State(NamedTuple):
    x: torch.Tensor
    count: Any
    history: Any


class Landweber(cs.Solver):
    def init(self, problem):
        return State(problem.start, torch.tensor(0), [problem.start, {"first": problem.start}])

    def step(self, state, problem, stage):
        x = state.x + stage.step_size * (problem.backprojection - problem.gram(state.x))
        assert state.history[1]["first"].shape == x.shape
        return State(x, state.count + 1, [x, state.history[1]])

    def report(self, state, problem):
        return {"count": state.count, "peak": state.x.flatten(1).amax(1)}


@pytest.mark.parametrize("kind", ["own", "lasso", "circling"])
def test_a_step_that_is_too_long_is_never_converged(kind):
    solver = (
        Landweber() if kind == "own" else cs.Lasso(cs.L2Ball(30.0) if kind == "circling" else None)
    )
    solver.settings["step_size"], solver.max_iter = 3.0, 300
    A = cs.Gaussian((16,), 0.5, 0)
    with pytest.warns(cs.ConvergenceWarning, match="diverged"):
        assert not solver.solve(A(torch.rand(16)), A).converged


def test_ones_own_state_and_report_work_in_a_batch():
    A, solver = cs.Gaussian((16,), 0.5, 0), Landweber(settings={"step_size": 1.0})
    y = torch.stack([A(torch.rand(16)), torch.zeros(8), A(torch.randn(16))])
    result = cs.reconstruct(y, A, solver, sigma=0)
    assert torch.equal(result.count, result.iterations) and result.extra["peak"].shape == (3,)
    torch.testing.assert_close(result.x[2], solver(y[2], A))


def slopes(solver, steps, A, sigma, name, width):
    """The loss's gradient in a setting or along y, and its difference quotient."""
    x = cs.phantoms.photograph("camera", 24).double()
    y = cs.simulate(A, x, sigma=0.03, seed=0)[0]
    net, along = solver.unroll(steps, shared=True).double(), 0.01 * real(*y.shape)
    t = torch.zeros((), dtype=torch.float64, requires_grad=True)
    knob = t if name == "y" else net.learned.log_gain[name]

    def loss():
        return (net(y + t * along, A, sigma) - x).square().sum()

    (gradient,) = torch.autograd.grad(loss(), knob)
    with torch.no_grad():
        knob += width
        above = loss()
        knob -= 2 * width
        return float(gradient.sum()), float(above - loss()) / (2 * width)


MASK = cs.masks.variable_density((24, 24), 0.35, 0)


@pytest.mark.parametrize("sigma", [0, 0.03])
def test_hard_gaps_gradient_descends_and_stays_bounded(sigma):
    gap, A = cs.GAP(domain="real"), cs.Fourier(MASK)
    gradient, quotient = slopes(gap, 5, A, sigma, "factor", 0.1)
    assert 0.2 < gradient / quotient < 5
    assert all(abs(slopes(gap, 50, A, sigma, name, 0.1)[0]) < 10 for name in ("factor", "y"))
    gradient, quotient = slopes(cs.GAP(domain="real", dense=True), 5, A, 0, "y", 1e-3)
    assert gradient == pytest.approx(quotient, rel=0.01)


@pytest.mark.parametrize("name", ["level", "multiplier"])
def test_admms_gradient_does_not_drift(name):
    A = cs.SENSE(MASK, cs.phantoms.coil_maps((24, 24), 3))
    gradient, quotient = slopes(cs.ADMM(domain="real"), 100, A, 0, name, 0.03)
    assert 0.5 < gradient / quotient < 2


class Gains(cs.LinearOperator):
    def __init__(self):
        super().__init__((8, 8), (8, 8))
        self.gains = torch.nn.Parameter(torch.rand(8, 8))

    def forward(self, x):
        return self.gains * x

    adjoint = forward


def test_a_learned_operator_of_ones_own_is_saved_with_its_network():
    net = Reconstruction(cs.ADMM(), A := Gains(), steps=2).network
    assert net.sensing((8, 8)) is A
    cs.save_model("a.safetensors", net)
    loaded = cs.load_model("a.safetensors", sensing=Gains())
    y = A(torch.rand(8, 8))
    torch.testing.assert_close(loaded(y, loaded.sensing((8, 8))), net(y, A))
    with pytest.warns(UserWarning, match="sensing="):
        assert cs.load_model("a.safetensors").depth == 2


@pytest.mark.parametrize(
    "solver", [cs.SARA(), cs.FISTA(), cs.ADMM(), cs.RCoS(), cs.SARA().unroll(7)]
)
def test_the_bar_counts_to_about_the_steps_that_are_taken(solver, monkeypatch, capsys):
    totals, advance = [], Bar.advance
    monkeypatch.setattr(Bar, "advance", lambda bar, n: totals.append(bar.total) or advance(bar, n))
    A = cs.Fourier(cs.masks.variable_density((32, 32), 0.3, seed=0))
    y, sigma = cs.simulate(A, cs.phantoms.photograph("camera", 32), isnr=35, seed=0)
    steps = int(solver.solve(y, A, sigma, progress=True).iterations)
    assert steps / 2 <= totals[-steps // 2] <= 2 * steps
    assert f"{steps}/{steps}" in capsys.readouterr().err.splitlines()[-1]
