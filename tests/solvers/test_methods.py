"""Each method does what its paper says."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import SENSING, SOLVERS, dense, half, noise, picture, real

pytestmark = pytest.mark.filterwarnings("ignore::torchcs.ConvergenceWarning")


def test_sara_beats_its_baselines():
    x = cs.phantoms.photograph("astronaut", 128)
    A = cs.SpreadSpectrum(x.shape, 0.2, seed=0)
    y, sigma = cs.simulate(A, x, isnr=40, seed=0)
    baselines = [cs.BasisPursuit(a, True, domain="real") for a in (cs.Gradient(), cs.Wavelet())]
    best = max(cs.snr(s(y, A, sigma), x) for s in [*baselines, cs.BasisPursuit(domain="real")])
    assert cs.snr(cs.SARA(domain="real")(y, A, sigma), x) > best + 1


@pytest.mark.parametrize(("isnr", "least"), [(None, 27.8), (30, 25.9)])
def test_sara_on_lena(data, isnr, least):
    x, scores = cs.load(data / "images/lena_256.tiff"), []
    for seed in range(5):
        A = cs.SpreadSpectrum(x.shape, 0.2, seed)
        y, sigma = cs.simulate(A, x, isnr, None if isnr else 10**-1.5 * x.std() * 0.2**0.5, seed)
        scores.append(cs.snr(cs.SARA(domain="nonnegative")(y, A, sigma), x))
    assert np.mean(scores) >= least


def test_training_lowers_the_error_on_other_images():
    images = torch.stack([cs.phantoms.photograph(name, 32) for name in cs.phantoms.PHOTOGRAPHS])
    A = cs.SpreadSpectrum((32, 32), 0.3, seed=0)
    y, sigma = cs.simulate(A, images, isnr=30, seed=0)
    net = cs.SARA(period=2, domain="nonnegative").unroll(5)
    optimizer = torch.optim.Adam(net.parameters(), 0.03)

    def error(part):
        return (net(y[part], A, sigma[part]) - images[part]).abs().mean()

    before = error(slice(4)).item()
    for _ in range(50):
        optimizer.zero_grad()
        error(slice(4, None)).backward()
        optimizer.step()
    assert error(slice(4)) < 0.9 * before


@pytest.mark.parametrize("domain", ["nonnegative", "complex"])
@pytest.mark.parametrize("analysis", [cs.WaveletDictionary(dirac=True), cs.Wavelet("db3")])
def test_the_fused_step_is_the_plain_one(analysis, domain, tensor_path, two_threads):
    A = cs.SpreadSpectrum((13, 38), 0.4, seed=0)
    y, solver = A(real(2, 3, 13, 38)), cs.SARA(analysis, period=3, domain=domain, max_iter=8, tol=0)
    fused = solver(y, A, 0.1)
    tensor_path()
    assert_close(fused, solver(y, A, 0.1))


def test_student_beats_laplace_on_flat_regions():
    x = cs.phantoms.shepp_logan(64)
    A = cs.Fourier(cs.masks.radial(x.shape, 12))
    y, sigma = cs.simulate(A, x, isnr=50, seed=0)
    laplace, *sparser = (
        cs.snr(cs.ADMM(prior, domain="real")(y, A, sigma), x)
        for prior in (cs.Laplace(), cs.Student(), cs.AlphaStable(1.2, 0.01))
    )
    assert min(sparser) > laplace + 3


def test_gap_recovers_the_phantom_from_twelve_lines():
    x = cs.phantoms.shepp_logan(256, torch.float64)
    A = cs.Fourier(cs.masks.radial(x.shape, 12, symmetric=False))
    result = cs.GAP(domain="real").solve(A(x), A)
    assert result.converged and cs.snr(result.x, x) > 120
    assert not (result.cosupport & (cs.Gradient(periodic=False)(x) != 0)).any()


@pytest.mark.parametrize("domain", ["real", "nonnegative"])
@pytest.mark.parametrize("sigma", [0, 1e-7, 1e-4])
def test_gap_stops_at_the_limit_of_single_precision(domain, sigma):
    x, A = cs.phantoms.shepp_logan(48), cs.SpreadSpectrum((48, 48), 0.45, seed=0)
    result = cs.GAP(domain=domain).solve(A(x), A, torch.tensor(sigma))
    assert result.converged and cs.snr(result.x, x) > 50


def test_gap_does_not_ruin_a_photograph():
    x, A = cs.phantoms.photograph("camera", 64), cs.SpreadSpectrum((64, 64), 0.2, seed=0)
    assert cs.snr(cs.GAP(domain="real")(A(x), A), x) > 24


def test_soft_gap_needs_only_ten():
    x = cs.phantoms.shepp_logan(256, torch.float64)
    A = cs.Fourier(cs.masks.radial(x.shape, 10, symmetric=False))
    assert cs.snr(cs.GAP(soft=True, domain="real")(A(x), A), x) > 120


@pytest.mark.parametrize("penalty", [None, 0.3])
@pytest.mark.parametrize("options", [{"factor": 0.7}, {"count": 2}])
def test_gap_follows_the_papers_figure(options, penalty):
    M, frame, y = real(12, 16), real(22, 16, seed=1), real(12, seed=2)
    kept = torch.ones(22, dtype=torch.bool)
    for step in range(4):
        H = frame[kept].T @ frame[kept]
        system = torch.cat(
            [torch.cat([H, M.T], 1), torch.cat([M, -(penalty or 0) * torch.eye(12)], 1)]
        )
        x = torch.linalg.solve(system, torch.cat([torch.zeros(16), y]))[:16]
        size = (frame @ x).abs() * kept
        if step < 3:
            kept &= size < (0.7 * size.max() if "factor" in options else size.topk(2).values[-1])
    result = cs.GAP(cs.Matrix(frame), penalty=penalty, max_iter=3, **options).solve(y, cs.Matrix(M))
    assert torch.equal(result.cosupport, kept)
    assert_close(result.x, x, rtol=1e-6, atol=1e-6)


def test_gap_stops_at_the_cosparsity_or_when_the_signal_is_determined():
    A, analysis, y = cs.Matrix(real(12, 16)), cs.Matrix(real(22, 16, seed=1)), real(12, seed=2)
    assert cs.GAP(analysis, cosparsity=15).solve(y, A).cosupport.sum() == 15
    assert cs.GAP(analysis).solve(y, A).cosupport.sum() == 16 - 12


def sparse_draws(n, m, k, trials):
    x = torch.zeros(trials, n).scatter(
        1, torch.rand(trials, n).argsort()[:, :k], torch.randn(trials, k)
    )
    return x / x.norm(dim=1, keepdim=True), cs.Matrix(torch.randn(trials, m, n) / m**0.5)


def test_clash_recovers_where_the_lasso_does_not():
    x, A = sparse_draws(200, 64, 23, 21)
    ball = cs.L1Ball(1.1 * x.abs().sum(1))
    clash, lasso = (
        (s(A(x), A) - x).norm(dim=1).median() for s in (cs.NormedPursuit(23, ball), cs.Lasso(ball))
    )
    assert clash < 1e-4 and lasso > 1e-2
    assert_close(
        cs.NormedPursuit(23, cs.L1Ball(1e6), max_iter=3)(A(x), A),
        cs.NormedPursuit(23, max_iter=3)(A(x), A),
    )


def test_without_a_ball_it_is_subspace_pursuit():
    M, y, x = real(30, 60), real(30, seed=1), torch.zeros(60).double()

    def fit(support):
        return torch.zeros(60).double().index_put((support,), torch.linalg.pinv(M[:, support]) @ y)

    for _ in range(2):
        wider = torch.cat(
            [x.nonzero()[:, 0], ((M.T @ (y - M @ x)).abs() * (x == 0)).topk(5).indices]
        )
        x = fit(fit(wider).abs().topk(5).indices)
    assert_close(cs.NormedPursuit(5, inner=500, max_iter=2)(y, cs.Matrix(M)), x)


def test_structured_models_and_hard_thresholding_recover_their_signals():
    x = torch.zeros(60).index_copy(0, torch.arange(20, 32), torch.randn(12))
    A = cs.Gaussian((60,), 0.6, seed=0)
    for solver in (
        cs.NormedPursuit(3, model=cs.Groups(4)),
        cs.NormedPursuit(12, model=cs.Clustered(1)),
    ):
        assert cs.snr(solver(A(x), A), x) > 70
    A = cs.Gaussian((60,), 0.8, seed=0)  # with no structure to lean on, it needs more
    assert cs.snr(cs.IHT(12)(A(x), A), x) > 70


@pytest.mark.parametrize("sigma", [0, 0.02])
def test_nonlocal_methods_beat_total_variation_in_colour(sigma):
    x = cs.phantoms.photograph("astronaut", 128, colour=True)[:, :61, 30:101]
    A = cs.Scrambled(x.shape[1:], 0.3, seed=0)
    y, _ = cs.simulate(A, x, sigma=sigma, seed=0)
    tv, *others = (
        cs.psnr(s(y, A, sigma), x).mean()
        for s in (cs.BasisPursuit(cs.Gradient(), True), cs.RCoS(), cs.ADMM(cs.Nonlocal()))
    )
    assert min(others) > tv + 1


# The catalogue's product takes wavelet coefficients, for which priors on images make no sense.
ON_IMAGES = SENSING | {"product": lambda s: cs.Fourier(half(s)) @ cs.Inpainting(noise(*s).sgn())}


@pytest.mark.parametrize("operator", ON_IMAGES)
@pytest.mark.parametrize("field", ["real", "complex"])
def test_every_solver_beats_back_projection_with_every_operator(operator, field):
    A = ON_IMAGES[operator]((12, 12))
    x = picture().expand(A.ishape) * (1 if field == "real" else 0.6 + 0.8j)
    y, sigma = cs.simulate(A, x, isnr=40, seed=0)
    back = A.H(y) if field == "complex" else A.H(y).real
    back = back * (back.conj() * x).sum().real / back.norm() ** 2  # with the best gain
    items, basis = x.numel() // 144, cs.Wavelet("haar", 2)
    ball, k = cs.TVBall(cs.TVBall(1.0).measure(x[None])[0]), 60 * items
    solvers = {name: SOLVERS[name]() for name in ("tv", "sara", "laplace", "gap", "rcos")}
    solvers |= {
        "pursuit": cs.NormedPursuit(k, ball, basis=basis, inner=15, max_iter=4),
        "lasso": cs.Lasso(ball),
    }
    for name, solver in solvers.items():
        solver.domain, solver.max_iter = field, min(solver.max_iter, 60)
        assert (solver(y, A, sigma) - x).norm() < (back - x).norm(), name


@pytest.mark.parametrize("isnr", [10, 30])
@pytest.mark.parametrize("kind", ["fourier", "scrambled", "mirrored"])
def test_automatic_sigma_is_as_good_as_the_true_one(kind, isnr):
    x = cs.phantoms.photograph("camera", 96)
    A = {
        "fourier": cs.Fourier(cs.masks.variable_density(x.shape, 0.25, 0, half_plane=True)),
        "scrambled": cs.Scrambled(x.shape, 0.3, 0),
        "mirrored": cs.Fourier(cs.masks.radial(x.shape, 30)),
    }[kind]
    y, sigma = cs.simulate(A, x, isnr=isnr, seed=0)
    auto, true = (cs.SARA(domain="real").solve(y, A, level) for level in ("auto", sigma))
    assert cs.snr(auto.x, x) > cs.snr(true.x, x) - 0.5
    assert isnr > 10 or auto.sigma == pytest.approx(float(sigma), rel=0.1)


def test_a_learned_matrix_gets_the_right_gradient():
    matrix, x = real(6, 9).requires_grad_(), real(3, 3, seed=1)

    def loss(matrix):
        A = cs.Matrix(matrix, (3, 3))
        return cs.ADMM(weight=0.05, tol=1e-10)(A(x), A, gradient="implicit").square().sum()

    direction = real(6, 9, seed=2)
    slope = (loss(matrix + 1e-5 * direction) - loss(matrix - 1e-5 * direction)) / 2e-5
    assert_close(
        (torch.autograd.grad(loss(matrix), matrix)[0] * direction).sum(),
        slope,
        rtol=1e-3,
        atol=1e-5,
    )
    assert dense(cs.LearnedBlock(3, 0.5)((3, 3)), (3, 3)).svd().S.sub(1).abs().max() < 1e-5


def saved_bytes(solve):
    sizes = {}

    def note(tensor):
        sizes[tensor.untyped_storage().data_ptr()] = tensor.untyped_storage().nbytes()
        return tensor

    with torch.autograd.graph.saved_tensors_hooks(note, lambda tensor: tensor):
        kept = solve()
    assert kept.requires_grad
    return sum(sizes.values())


def test_the_implicit_graph_does_not_grow():
    A = cs.SpreadSpectrum((12, 12), 0.5)
    short, long = (
        saved_bytes(lambda n=n: cs.ADMM(max_iter=n, tol=0).unroll(None)(A(picture()), A, 0.1))
        for n in (10, 200)
    )
    assert long == short


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("solver", "steps"),
    [(cs.SARA(cs.Wavelet("db2", 1)), 1), (cs.ADMM(cs.ConvPrior(4), domain="real"), 2)],
)
def test_a_network_compiles_to_the_same_values_and_gradients(solver, steps):
    A, net = cs.SpreadSpectrum((12, 12), 0.5), solver.unroll(steps)
    y = A(picture().float())
    results = [run(y, A, 0.01) for run in (net, torch.compile(net, backend="aot_eager"))]
    assert_close(*results)
    gradients = [torch.autograd.grad(x.abs().sum(), list(net.parameters())) for x in results]
    assert_close(*gradients, rtol=1e-3, atol=1e-4)


def test_two_bases_are_not_taken_for_a_gradient():
    assert cs.ADMM().isotropic
    assert not cs.ADMM(analysis=cs.WaveletDictionary(["db1", "db2"])).isotropic
