"""What the compiled loops share: threads and memory."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from torchcs.engine.analysis import clipped
from torchcs.engine.noise_ball import onto_ball
from torchcs.engine.problem import pose
from torchcs.kernels import buffers, runtime, threads


@runtime.kernel
def add_own_number(worker, workers, out, offset):
    for index in range(worker, len(out), workers):
        out[index] += worker + offset


@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_each_task_runs_once(dtype, two_threads):
    out, workers = np.zeros(7, dtype), 2
    threads.launch(add_own_number, len(out), out, 10)
    assert out.tolist() == [10 + index % workers for index in range(7)]
    assert torch.get_num_threads() == 2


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
