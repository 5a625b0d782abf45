"""Two convex problems, each solved to within 0.1 dB of its optimum's SNR.

    min ||K x||_1  subject to  ||A x - y|| <= epsilon

Each peer runs its own Chambolle-Pock solver on its own K, in single precision, with the best of
several step sizes. Unless marked "alone", it is also lent torchcs's closed-form projection on the
noise ball, as plain tensor code. torchcs runs with its defaults.
"""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from common import Experiment
from matplotlib.figure import Figure
from timing import Iterate, Watch, ours, qualities, race
from torch import Tensor

import torchcs as cs
from torchcs.engine.noise_ball import onto_ball
from torchcs.engine.problem import pose

NAMES = [f"db{order}" for order in range(1, 9)]


class Ball:
    """The real images that fit y within the noise bound."""

    def __init__(self, A: cs.LinearOperator, y: Tensor, sigma: Tensor) -> None:
        self.A, self.y, self.problem = A, y, pose(y, A, sigma, None, "real")
        self.unit, self.multiplier = float(self.problem.scale), torch.zeros_like(self.problem.sigma)
        self.radius = float(self.problem.epsilon * self.problem.gain) * self.unit
        self.start = self.problem.start[0] * self.unit

    def project(self, x: Any) -> Any:
        problem, basis = self.problem, self.problem.spectrum
        image = torch.as_tensor(x).to(self.start).view(1, *self.start.shape)
        c = basis.to(image / self.unit)
        move, self.multiplier = onto_ball(
            problem, c, problem.epsilon, self.multiplier, kernel=False
        )
        image = (image + self.unit * basis.back(move)).view(x.shape)
        return image if isinstance(x, Tensor) else image.cpu().numpy()


def with_pyproximal_alone(K: Any, gain: float, ball: Ball, tau: float) -> Iterate:
    """The noise bound as a second dual term, which is how PyProximal's own parts express it."""
    import pylops
    import pyproximal

    def forward(x: np.ndarray) -> np.ndarray:
        y = ball.A.forward(torch.as_tensor(x).to(ball.start).view_as(ball.start))
        return gain**0.5 * torch.view_as_real(y).cpu().numpy().ravel()

    def adjoint(y: np.ndarray) -> np.ndarray:
        y = torch.view_as_complex(torch.as_tensor(y).to(ball.start).view(*ball.y.shape, 2))
        return gain**0.5 * ball.A.adjoint(y).real.cpu().numpy().ravel()

    y = gain**0.5 * torch.view_as_real(ball.y).cpu().numpy().ravel()
    both = pylops.VStack(
        [K, pylops.FunctionOperator(forward, adjoint, len(y), K.shape[1], dtype="f4")]
    )
    terms = [pyproximal.L1(), pyproximal.EuclideanBall(y, gain**0.5 * ball.radius)]

    def iterate(steps: int, watch: Watch | None) -> Any:
        return pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(), pyproximal.VStack(terms, nn=[K.shape[0], len(y)]), both,
            ball.start.cpu().numpy().ravel(), tau, 1 / (2 * gain * tau),
            niter=steps, callback=watch,
        )  # fmt: skip

    return iterate


def with_pyproximal(K: Any, gain: float, ball: Ball, tau: float) -> Iterate:
    import pyproximal

    class Fit(pyproximal.ProxOperator):
        def __call__(self, x: np.ndarray) -> float:
            return 0.0

        def prox(self, x: np.ndarray, tau: float) -> np.ndarray:
            return ball.project(x)

    def iterate(steps: int, watch: Watch | None) -> Any:
        start = ball.start.cpu().numpy().ravel()
        return pyproximal.optimization.primaldual.PrimalDual(
            Fit(), pyproximal.L1(), K, start, tau, 1 / (gain * tau), niter=steps, callback=watch
        )

    return iterate


def with_sigpy(K: Any, gain: float, ball: Ball, tau: float) -> Iterate:
    import sigpy

    def iterate(steps: int, watch: Watch | None) -> Any:
        x = ball.start.cpu().numpy().copy()
        method = sigpy.alg.PrimalDualHybridGradient(
            sigpy.prox.Conj(sigpy.prox.L1Reg(K.oshape, 1.0)), lambda _, v: ball.project(v),
            K, K.H, x, np.zeros(K.oshape, np.float32), tau, 1 / (gain * tau), max_iter=steps,
        )  # fmt: skip
        for _ in range(steps):
            method.update()
            if watch:
                watch(x)
        return x

    return iterate


def with_deepinv(K: Sequence[Callable], gain: float, ball: Ball, tau: float) -> Iterate:
    import deepinv

    def iterate(steps: int, watch: Watch | None) -> Any:
        class Fit(deepinv.optim.DataFidelity):
            def prox(self, x: Tensor, *arguments: Any, **options: Any) -> Tensor:
                x = ball.project(x)
                if watch:
                    watch(x)
                return x

        x, prior = ball.start[None, None], deepinv.optim.L1Prior()
        prior.explicit_prior = False  # so that the cost is not computed at every step
        # Its general conjugate scales the threshold twice; for l1 the exact one is a clamp.
        prior.prox_conjugate = lambda u, *_, **__: u.clamp(-1, 1)
        solver = deepinv.optim.PDCP(
            *K, Fit(), prior, stepsize=tau, stepsize_dual=1 / (gain * tau), max_iter=steps,
            g_first=True, custom_init=lambda *_: {"est": (x, x, torch.zeros_like(K[0](x)))},
        )  # fmt: skip
        return solver(x, deepinv.physics.LinearPhysics())

    return iterate


def compete(
    run: Experiment,
    case: str,
    x: Tensor,
    A: cs.LinearOperator,
    analysis: cs.LinearOperator,
    peers: Mapping[str, Callable[[Ball, float], Iterate]],
    step_sizes: Sequence[float],
) -> None:
    x, A = x.to(run.device), A.to(run.device)
    y, sigma = cs.simulate(A, x, isnr=40, seed=0)
    solver, ball = functools.partial(cs.BasisPursuit, analysis, domain="real"), Ball(A, y, sigma)
    optimum, most = float(cs.snr(solver(tol=1e-5)(y, A, sigma), x)), run.pick(600, 5)

    def score(image: Any) -> float:
        return float(cs.snr(torch.as_tensor(image).to(x).view_as(x), x))

    methods, notes = {"torchcs": ours(solver, y, A, sigma)}, {"torchcs": "defaults"}
    curves = {"torchcs": qualities(methods["torchcs"], score, optimum - 0.1, most)}
    for name, make in peers.items():
        limit = most
        for tau in step_sizes:
            curve = qualities(make(ball, tau), score, optimum - 0.1, limit)
            if name not in curves or len(curve) < len(curves[name]):
                curves[name], methods[name], notes[name] = curve, make(ball, tau), f"step {tau}"
                limit, best = len(curve) + 5, tau
        if "alone" not in name:  # the others run the same algorithm
            step_sizes, most = [best], 2 * limit
    sides = {name: functools.partial(methods[name], len(curves[name]), None) for name in methods}
    notes = {n: f"{notes[n]}; {len(c)} steps to {c[-1]:.2f} dB" for n, c in curves.items()}
    times = race(run, case, sides, notes.get)

    figure = Figure((5, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds", ylabel="SNR in dB", xscale="log", title=case)
    for name, curve in curves.items():
        axes.plot(np.linspace(0, times[name], len(curve) + 1)[1:], curve, label=name)
    axes.axhline(optimum, color="grey", linestyle=":", label="optimum")
    axes.legend()
    cs.plot.save(run.output / f"{case}.png", figure)


def pylops_dictionary(shape: Sequence[int]) -> Any:
    import pylops

    bases = [pylops.signalprocessing.DWT2D(shape, wavelet=n, level=4, dtype="f4") for n in NAMES]
    return pylops.VStack(bases)


def sparsity_averaging(run: Experiment) -> None:
    import deepinv

    x = cs.phantoms.photograph("camera", run.pick(256, 32))
    bases = [deepinv.models.WaveletDenoiser(4, name, run.device) for name in NAMES]
    K = pylops_dictionary(x.shape)

    def bands(W: Any, image: Tensor) -> list[Tensor]:
        coarse, *levels = W.dwt(image)
        return [coarse, *(band for level in levels for band in level)]

    layouts = [bands(W, x) for W in bases]

    def analyse(image: Tensor) -> Tensor:
        return torch.cat([band.flatten() for W in bases for band in bands(W, image[0, 0])])

    def synthesise(u: Tensor) -> Tensor:
        parts, total = iter(u.split([b.numel() for layout in layouts for b in layout])), 0
        for W, layout in zip(bases, layouts):
            first, *rest = (next(parts).view(band.shape) for band in layout)
            total = total + W.iwt([first, *(tuple(rest[i : i + 3]) for i in range(0, 12, 3))])
        return total.view(1, 1, *x.shape)

    peers = {
        "PyProximal alone": functools.partial(with_pyproximal_alone, K, 8),
        "PyProximal": functools.partial(with_pyproximal, K, 8),
        "DeepInverse": functools.partial(with_deepinv, (analyse, synthesise), 8),
    }
    A, steps = cs.SpreadSpectrum(x.shape, 0.2, seed=0), [0.02, 0.01, 0.04, 0.005]
    compete(run, "sparsity-averaging", x, A, cs.WaveletDictionary(), peers, steps)


def total_variation(run: Experiment) -> None:
    import deepinv
    import pylops
    import sigpy

    x = cs.phantoms.mri_slice()[:: run.pick(1, 8), :: run.pick(1, 8)].contiguous()
    tv, D = deepinv.models.TVDenoiser(), pylops.Gradient(x.shape, kind="forward", dtype="f4")
    peers = {
        "PyProximal alone": functools.partial(with_pyproximal_alone, D, 8),
        "DeepInverse": functools.partial(with_deepinv, (tv.nabla, tv.nabla_adjoint), 8),
        "PyProximal": functools.partial(with_pyproximal, D, 8),
        "SigPy": functools.partial(with_sigpy, sigpy.linop.FiniteDifference(x.shape), 8),
    }
    A, steps = cs.Fourier(cs.masks.radial(x.shape, len(x) // 8)), [0.04, 0.08, 0.02, 0.16]
    compete(run, "total-variation", x, A, cs.Gradient(), peers, steps)


PARTS = {"averaging": sparsity_averaging, "tv": total_variation}
