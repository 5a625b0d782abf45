"""What whole solves cost in simple units, and how far the kernels are from the machine's limit."""

import functools
import os
import statistics
import subprocess
import sys
import tempfile

import torch
from commands import brain_slices
from common import Experiment
from peers import pywavelets_round_trip
from sara import lena, measure
from scaling import problem_of
from timing import interleaved, neighbour, ours, qualities

import torchcs as cs


def solves(run: Experiment) -> None:
    x = lena(run).to(run.device)
    A, B = (kind(x.shape, 0.2, 0).to(x.device) for kind in (cs.SpreadSpectrum, cs.Scrambled))
    y, sigma = measure(A, x, 30, authors=True, seed=0)
    sara = functools.partial(cs.SARA, domain="nonnegative")
    cut = ours(sara, y, A, sigma)
    steps = len(qualities(cut, lambda z: float(cs.snr(z, x)), 27.8, run.pick(300, 5), 1))
    phantom = cs.phantoms.shepp_logan(len(x), torch.float64).to(x.device)
    F = cs.Fourier(cs.masks.radial(x.shape, 12, symmetric=False)).to(x.device)
    trips, pairs = "PyWavelets round trips", "real FFT pairs"
    cases = {
        f"SARA to 27.8 dB, {steps} steps": (lambda: cut(steps, None), trips),
        "SARA to convergence": (lambda: sara()(y, A, sigma), trips),
        "RCoS": (lambda: cs.RCoS()(B(x), B), trips),
        "GAP, 12 lines": (lambda: cs.GAP(domain="real")(F(phantom), F), pairs),
    }
    units = {
        trips: functools.partial(pywavelets_round_trip, x.cpu().numpy()),
        pairs: lambda: torch.fft.irfft2(torch.fft.rfft2(phantom)),
    }
    times = interleaved(run, {**units, **{name: call for name, (call, _) in cases.items()}})
    rows = [
        [name, f"{times[name][1]:.3g}", f"{times[name][1] / times[unit][1]:,.0f} {unit}"]
        for name, (_, unit) in cases.items()
    ]
    run.table("solves", [f"{len(x)} x {len(x)}", "time, s", "in units"], rows)


def busy(run: Experiment) -> None:
    (y, A, sigma), (stack, _) = problem_of(run.pick(256, 16), run.device), brain_slices(run, 4)
    sides = {
        "SARA": lambda: cs.SARA(domain="real")(y, A, sigma),
        "low rank": lambda: cs.RCoS(cs.LowRank(), domain="real")(y, A, sigma),
        "one slice of the brain": lambda: cs.reconstruct(stack[0], cs.instruments.MRI()),
        "four slices": lambda: cs.reconstruct(stack, cs.instruments.MRI()),
    }
    idle = interleaved(run, sides)
    with neighbour():
        shared = interleaved(run, sides)
    rows = [[name, t, shared[name][1], shared[name][1] / t] for name, (_, t) in idle.items()]
    run.table("busy", ["seconds", "idle", "with a busy neighbour", "ratio"], rows)


def limits(run: Experiment) -> None:
    side = run.pick(256, 32)
    y, A, sigma = problem_of(side, run.device)
    x, Psi, steps = A.H(y).real.contiguous(), cs.WaveletDictionary(), 50
    matrix = torch.rand(4 * side, 4 * side, device=run.device)
    source, target = torch.rand(2, 8 * side * side, device=run.device)
    sides = {
        "product": lambda: matrix @ matrix,
        "copy": lambda: target.copy_(source),
        "dictionary, forward and adjoint": lambda: Psi.H(Psi(x)),
        "SARA step": lambda: cs.SARA(domain="real", max_iter=steps, tol=0)(y, A, sigma),
    }
    times = {name: usual for name, (_, usual) in interleaved(run, sides).items()}
    flops, rate = 2 * len(matrix) ** 3 / times["product"], 2 * source.nbytes / times["copy"]
    times["SARA step"] /= steps
    # A level costs 2 * taps operations a sample along each axis, and the eight bases have 72 taps.
    filtering = 2 * 2 * 2 * 72 * sum(4.0**-level for level in range(4))
    work = {  # operations, and floats that must be read or written, for each pixel
        "dictionary, forward and adjoint": (filtering, 2 * 9),
        "SARA step": (filtering + 8 * 7 + 5 * 2 * side.bit_length(), 3 * 8 + 6),
    }
    rows = []
    for name, (operations, floats) in work.items():
        bounds = operations * side**2 / flops, 4 * floats * side**2 / rate
        rows.append([name, *(1e3 * t for t in (times[name], *bounds)), times[name] / max(bounds)])
    header = [f"at {flops / 1e9:.0f} GFLOP/s and {rate / 1e9:.0f} GB/s", "ms"]
    run.table("limits", [*header, "arithmetic, ms", "memory, ms", "over the limit"], rows)


START = """
import time, torch
start = time.perf_counter()
import torchcs as cs
imported = time.perf_counter()
A = cs.SpreadSpectrum((64, 64), 0.3, 0)
cs.SARA(max_iter=3, tol=0)(A(torch.rand(64, 64)), A)
print(imported - start, time.perf_counter() - imported)
"""


def start_up(run: Experiment) -> None:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | ({} if run.quick else {"NUMBA_CACHE_DIR": cache})
        outputs = [
            subprocess.check_output([sys.executable, "-c", START], env=environment).split()
            for _ in range(run.pick(4, 2))
        ]
    imports, calls = ([float(output[column]) for output in outputs] for column in (0, 1))
    rows = [
        ["import torchcs, after torch", statistics.median(imports)],
        ["first SARA call ever", calls[0]],
        ["first SARA call in a later process", statistics.median(calls[1:])],
    ]
    run.table("start-up", ["", "seconds"], rows)


PARTS = {
    "solves": solves,
    "busy": busy,
    "limits": limits,
    "start-up": start_up,
}
