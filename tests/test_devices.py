"""Everything runs on an accelerator as it does on the CPU: a pretend one, and CUDA if present."""

import math
import os

import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from tests import accelerator
from tests.catalog import OPERATORS, SOLVERS, half, make, noise, picture
from tests.instruments.cases import CASES, measured, simulated
from torchcs.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")
_NO_CUDA = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")


@pytest.fixture(params=["pretend", pytest.param("cuda", marks=_NO_CUDA)])
def device(request):
    return accelerator.device() if request.param == "pretend" else torch.device("cuda", 0)


def error(found, expected):
    return float((found.cpu() - expected).norm() / expected.norm())


def short(name, **options):
    solver = SOLVERS[name](**options)
    for setting in {"warmup", "inner", "cg_steps"} & set(vars(solver)):
        setattr(solver, setting, 2)
    return solver


def scans(count, side=32, centre=16):
    """Slices under four coils, each with its own lines and noise."""
    x, maps = cs.phantoms.shepp_logan(side), cs.phantoms.coil_maps((side, side), 4)
    masks = torch.stack([cs.masks.cartesian(x.shape, 0.7, i, center=centre) for i in range(count)])
    return cs.simulate(cs.SENSE(masks, maps), x.expand(masks.shape), isnr=25, seed=0)[0]


@pytest.mark.parametrize("name", OPERATORS)
def test_operators_agree(name, device):
    A, shape = make(name)
    x = noise(2, *shape)
    expected = A(x), A.H(A(x)), A.gram(x)
    A, x = A.to(device), x.to(device)
    found = A(x), A.H(A(x)), A.gram(x)
    assert all(values.device == device for values in found)
    assert_close([values.cpu() for values in found], list(expected))


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.parametrize("kind", ["fourier", "coils"])
def test_solvers_agree(name, kind, device):
    mask = half((12, 12))
    A = cs.Fourier(mask) if kind == "fourier" else cs.SENSE(mask, noise(2, 12, 12))
    y, sigma = cs.simulate(A, picture(), isnr=35, seed=0)
    solver = short(name, domain="nonnegative", max_iter=2)
    expected = solver(y, A, sigma)
    found = solver.to(device)(y.to(device), A.to(device), sigma)
    assert found.device == device and error(found, expected) < 1e-6


@pytest.mark.parametrize("name", SOLVERS)
def test_a_network_never_waits_for_the_device(name):
    device = accelerator.device()
    A = cs.Fourier(half((2, 12, 12))).to(device)
    y, net = A(picture().float().to(device)), short(name, domain="real").unroll(2).to(device)
    with torch.no_grad():
        net(y, A, 0.01)  # which may look at the operator, once
        with accelerator.meter() as counts:
            net(y, A, 0.01)
    assert (counts["waits"], counts["uploads"]) == (0, 0) and counts["launches"] > 0


def test_a_network_that_cannot_check_its_data_passes_nan_on(device):
    A = cs.Fourier(half((12, 12)))
    y = A(torch.stack([picture(), picture()]).float())
    y[1, 6, 6] = torch.nan
    x = cs.ADMM(cs.ConvPrior(4), domain="real").unroll(2).to(device)(y.to(device), A.to(device))
    assert x[0].isfinite().all() and x[1].isnan().all()


@pytest.mark.parametrize("name", CASES)
def test_instruments_agree(name, device):
    y, instrument = measured(name), CASES[name].instrument()
    solver = cs.ADMM(cs.Tikhonov(), max_iter=2, tol=0)
    sigma = None if name == "radio" else float(simulated(name)[1])
    expected = cs.reconstruct(y, instrument, solver, "cpu", sigma=sigma)
    for data, where in ((y, device), (y.to(device), None)):
        found = cs.reconstruct(data, instrument, solver, where, sigma=sigma)
        assert found.x.device == data.device and error(found.x, expected.x) < 1e-3
        assert found.notes == expected.notes


def test_slices_with_their_own_masks_cost_the_launches_of_one_batch(device):
    y, launches = scans(8), []
    for count in (2, 8):
        with accelerator.meter() as counts:
            found = cs.reconstruct(y[:count], cs.instruments.MRI(), cs.FISTA(max_iter=5), device)
        launches.append(counts["launches"])
    assert launches[1] <= 1.25 * launches[0]
    alone = [cs.reconstruct(one, cs.instruments.MRI(), cs.FISTA(max_iter=5), "cpu") for one in y]
    assert error(found.x, torch.stack([one.x for one in alone])) < 1e-3
    assert_close(found.sigma, torch.stack([one.sigma for one in alone]), rtol=1e-3, atol=0)


def test_files_with_their_own_masks_are_calibrated_and_solved_together():
    y, solver, launches = scans(6), cs.FISTA(max_iter=3), []
    for count in (2, 6):
        for place in range(count):
            cs.save(f"in/{place}.npy", y[place])
        with accelerator.meter() as counts:
            options = {"device": accelerator.device(), "overwrite": True}
            cs.reconstruct_files(solver, "in", "out", cs.instruments.MRI(), **options)
        launches.append(counts["launches"])
    assert 0 < launches[1] <= 1.25 * launches[0]
    assert error(cs.load("out"), cs.reconstruct(y, cs.instruments.MRI(), solver, "cpu").x) < 1e-3


def test_a_sara_step_is_lean():
    device, x = accelerator.device(), cs.phantoms.photograph("camera", 64)
    A = cs.Fourier(cs.masks.variable_density(x.shape, 0.2, seed=0)).to(device)
    y, costs = A(x.to(device)), []
    for steps in (1, 11, 21):
        with accelerator.meter() as counts:
            cs.SARA(domain="real", max_iter=steps, tol=1e-9)(y, A, 0.01)
        costs.append(counts)
    ten = costs[2] - costs[1]
    assert ten["launches"] <= 800 and ten["bytes"] <= 3000 * x.nbytes


@pytest.mark.parametrize("factor", [2, 0.1, 0.3j])
def test_a_device_without_double_precision(factor, monkeypatch):
    monkeypatch.setattr(accelerator, "lacks_double", True)
    A, x = factor * cs.Fourier(half((12, 12))), picture().float()
    y, solver = A(x), cs.SARA(max_iter=2)
    assert error(cs.reconstruct(y, A, solver, accelerator.device(), sigma=0).x, solver(y, A)) < 1e-5


def test_espirit_gives_the_eigensolver_few_matrices_at_once(monkeypatch):
    batches, eigh = [], torch.linalg.eigh
    monkeypatch.setattr(torch.linalg, "eigh", lambda a: batches.append(a.shape[:-2]) or eigh(a))
    full = cs.SENSE(torch.ones(200, 200), cs.phantoms.coil_maps((200, 200), 2))
    cs.calibration.espirit(full(cs.phantoms.shepp_logan(200)).to(accelerator.device()))
    assert sum(map(math.prod, batches)) > 40_000 and max(map(math.prod, batches)) < 20_000


@pytest.mark.parametrize(("switch", "on"), [("fp32_precision", "tf32"), ("allow_tf32", True)])
def test_tf32_is_off_within_an_operator_and_only_there(switch, on):
    backend, seen = torch.backends.cuda.matmul, []

    class Watching(cs.Identity):
        def forward(self, x):
            seen.append(getattr(backend, switch))
            return x

    setattr(backend, switch, on)
    try:
        Watching()(torch.ones(2, 2, device=accelerator.device()))
        assert seen in (["ieee"], [False]) and getattr(backend, switch) == on
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.parametrize("name", SOLVERS)
def test_a_step_is_one_graph(name):
    """The default back end takes a minute for each, so without TORCHCS_SLOW it is only captured."""
    A = cs.Fourier(half((12, 12)))
    solver = short(name, domain="real")
    problem = solver._pose(A(picture().float()), A, 0.01, None)
    state, stage = solver.advance(problem, 1), solver.stages(problem)(1)
    torch.compiler.reset()
    backend = "inductor" if os.environ.get("TORCHCS_SLOW") else "eager"
    step = torch.compile(solver.step, fullgraph=True, backend=backend)
    assert error(step(state, problem, stage).x, solver.step(state, problem, stage).x) < 1e-3


def test_the_command_that_checks_a_device(capsys, monkeypatch):
    arguments = ["check", "--side", "24", "--count", "2", "--only", "network"]
    arguments += ["--device", str(accelerator.device())]
    assert main(arguments) == 0 and capsys.readouterr().out.endswith("agree\n")
    forward = cs.Fourier.adjoint
    monkeypatch.setattr(cs.Fourier, "adjoint", lambda A, y: forward(A, y if y.is_cpu else y.conj()))
    assert main(arguments) == 1 and capsys.readouterr().out.endswith("DIFFER\n")
    assert main(["check", "--device", "cpu"]) == 1 and "no GPU" in capsys.readouterr().err
