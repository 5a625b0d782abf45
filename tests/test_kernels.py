"""What the compiled loops share: threads and memory."""

import threading
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from torchcs.engine.analysis import clipped
from torchcs.engine.noise_ball import onto_ball
from torchcs.engine.problem import pose
from torchcs.kernels import buffers, cores, machine_code, runtime, threads


@runtime.kernel
def add_own_number(worker, workers, out, offset):
    for index in range(worker, len(out), workers):
        out[index] += worker + offset


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
@pytest.mark.parametrize("borrowed", [True, False])
def test_each_task_runs_once(dtype, borrowed, two_threads, monkeypatch):
    if not borrowed:  # as on macOS and Windows
        monkeypatch.setattr(cores, "_openmp", lambda: None)
    out, workers = np.zeros(7, dtype), 2
    threads.launch(add_own_number, len(out), out, 10)
    assert out.tolist() == [10 + index % workers for index in range(7)]
    assert torch.get_num_threads() == 2


def test_compiled_code_is_kept_and_a_damaged_file_is_replaced(monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", "kept")
    compiled, made = machine_code._compiled, []
    monkeypatch.setattr(machine_code, "_compiled", lambda *a: made.append(a) or compiled(*a))
    out = np.zeros(3)
    for damaged, compilations in ((False, 1), (True, 1), (False, 2)):
        monkeypatch.setattr(machine_code, "_loaded", {})
        threads.launch(add_own_number, 1, out, 1)
        (file,) = Path("kept").iterdir()
        assert len(made) == compilations
        if damaged:
            file.write_bytes(file.read_bytes()[:200])
    assert out.tolist() == [3, 3, 3]


def test_after_a_stall_fewer_threads_are_used_and_then_all_again(two_threads, monkeypatch):
    monkeypatch.setattr(cores, "_share", cores._Share())
    cores._share.most, cores._share.until = 1, time.perf_counter() + 1000
    with cores.shared():
        assert cores.wanted() == 2
        assert torch.get_num_threads() == (1 if cores._openmp() else 2)
    assert torch.get_num_threads() == 2
    cores._share.until = 0
    assert cores._share.of(2) == 2


def test_tasks_that_are_spread_get_a_core_each_and_keep_their_order(two_threads):
    together = threading.Barrier(2, timeout=60)

    def work(task):
        together.wait()
        return task, torch.get_num_threads()

    assert list(cores.spread(work, range(4))) == [(task, 1) for task in range(4)]
    assert torch.get_num_threads() == 2


@pytest.mark.parametrize("shape", [(2, 3), (8, 16), (23, 30), (49, 17), (9, 202)])
@pytest.mark.parametrize("pattern", ["rows", "columns", "points"])
def test_the_coil_kernel_is_the_adjoint_after_the_operator(shape, pattern, two_threads):
    drawn = {"rows": (shape[0], 1), "columns": (1, shape[1]), "points": shape}[pattern]
    A = cs.SENSE(torch.rand(2, *drawn).expand(2, *shape), torch.randn(2, 3, *shape) + 1j, sets=True)
    x = torch.randn(2, 2, *shape, dtype=torch.complex64)
    assert_close(A.gram(x), A.H(A(x)), atol=1e-4, rtol=0)


@pytest.mark.parametrize(("shape", "center"), [((13, 21), 14.3), ((1, 5), 0), ((20, 20), 40)])
def test_the_projector_agrees_with_tensors_at_the_edges(shape, center, tensor_path, two_threads):
    A = cs.Radon(shape, torch.arange(16).double() * 22.5, center=center, detectors=41)
    x, y = torch.randn(2, *shape).double(), torch.randn(2, *A.oshape).double()
    compiled = A(x), A.H(y)
    tensor_path()
    assert_close(compiled, (A(x), A.H(y)))


@pytest.mark.parametrize("shape", [(385,), (3, 790), (771, 2)])
def test_long_axes_in_tiles_agree_with_the_kernel(shape, tensor_path):
    Psi = cs.WaveletDictionary(("db1", "db2", "db7"), ndim=len(shape))
    x, c = torch.randn(2, *shape).double(), torch.randn(2, 3, *shape).double()
    compiled = Psi(x), Psi.H(c)
    tensor_path()
    assert_close(compiled, (Psi(x), Psi.H(c)))


def test_memory_is_used_again_only_after_its_last_view():
    buffers.idle.clear()
    shape = (10, 2**20)
    first = buffers.empty(shape, np.float32)
    address, view = first.ctypes.data, torch.from_numpy(first[3:])[1]
    del first
    second = buffers.empty(shape, np.float32)
    assert not np.shares_memory(second, view.numpy())
    del view
    assert len(buffers.idle) == 1
    assert buffers.empty(shape, np.float32).ctypes.data == address


@pytest.mark.parametrize("domain", ["real", "complex"])
@pytest.mark.parametrize("kernel", [True, False])
def test_the_projection_is_the_nearest_point_of_the_ball(domain, kernel, two_threads):
    dtype = torch.float64 if domain == "real" else torch.complex128
    A = cs.Matrix(torch.randn(6, 10, dtype=dtype))
    problem = pose(torch.randn(3, 6, dtype=dtype), A, 0.1, None, domain)
    x, multiplier = 5 * torch.randn(3, 10, dtype=dtype), torch.zeros(3, dtype=torch.float64)
    basis, radius = problem.spectrum, problem.epsilon
    for _ in range(6):
        move, multiplier = onto_ball(problem, basis.to(x), radius, multiplier, kernel=kernel)
    nearest = x + basis.back(move)
    # The optimality conditions: on the boundary, and moved against the misfit's gradient.
    assert_close(problem.residual(nearest), radius)
    gradient = problem.gram(nearest) - problem.backprojection
    assert_close(x - nearest, multiplier[:, None] * gradient)
    assert (multiplier > 0).all()


@pytest.mark.parametrize(
    ("block", "shape"), [((4,), (2, 1, 9)), ((4, 3), (2, 2, 3, 21)), ((3, 3, 3), (1, 2, 4, 5, 8))]
)
def test_clipping_local_cosines_agrees_with_tensors(block, shape, tensor_path, two_threads):
    Psi = cs.LocalCosine(block)
    x = torch.randn(shape[0], *shape[2:], shape[1]).movedim(-1, 1)  # as complex parts are laid out
    arguments = Psi, x, torch.rand_like(Psi(x)), torch.rand(len(x))
    fused = clipped(*arguments)
    assert Psi._clipped(*arguments[1:]) is not None
    tensor_path()
    assert_close(fused, clipped(*arguments))
