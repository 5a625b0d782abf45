"""Streams, folders and stacks."""

import os
import subprocess
import sys
import time
from pathlib import Path

import h5py
import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcs as cs

A = cs.Scrambled((8, 8), 0.6, seed=0)
X = torch.rand(11, 8, 8, generator=torch.Generator().manual_seed(0))


class Cramped(cs.ADMM):
    """Runs out of memory above `room` items, and is interrupted after `patience` batches."""

    def __init__(self, room=99, patience=99):
        super().__init__(max_iter=5, tol=0)
        self._room, self._patience, self.sizes = room, patience, []

    def init(self, problem):
        if len(problem.y) > self._room:
            raise torch.OutOfMemoryError
        if len(self.sizes) == self._patience:
            raise KeyboardInterrupt
        self.sizes.append(len(problem.y))
        return super().init(problem)


def test_a_stream_is_lazy_and_halves_its_batch():
    solver, pulled, sigma = Cramped(room=3), [], torch.linspace(0, 0.1, 11)
    images = cs.stream(solver, (pulled.append(y) or y for y in A(X)), A, sigma, batch_size=8)
    first = next(images)
    assert len(pulled) == 8
    assert_close(torch.stack([first, *images]), Cramped()(A(X), A, sigma))
    assert solver.sizes == [2, 2, 2, 2, 2, 1]


def write_scans(count=11):
    for i, y in enumerate(A(X[:count])):
        cs.save_measurements(f"in/{i}.tcs", y, A, 0.01)


def test_a_bad_file_is_reported_and_a_rerun_does_the_rest():
    write_scans()
    Path("in/3.tcs").write_bytes(b"broken")
    with pytest.raises(KeyboardInterrupt):
        cs.reconstruct_files(Cramped(patience=1), "in", "out", batch_size=4)
    solver = Cramped()
    report = cs.reconstruct_files(solver, "in", "out", batch_size=4)
    assert (len(report.skipped), len(report.written), list(report.failed)) == (
        4,
        6,
        [Path("in/3.tcs")],
    )
    assert solver.sizes == [4, 2]
    assert_close(cs.load("out"), Cramped()(A(X[torch.arange(11) != 3]), A, 0.01))
    with pytest.raises(FileExistsError, match="other settings"):
        cs.reconstruct_files(solver, "in", "out", sigma=0.5)
    assert len(cs.reconstruct_files(solver, "in", "out", sigma=0.5, overwrite=True).written) == 10


@pytest.mark.parametrize(
    ("source", "target"), [("y.npy", "x.npy"), ("y.h5", "x.h5"), ("y.npy", "x.mat")]
)
def test_a_stack_is_read_in_slices_and_resumes(source, target):
    cs.save(source, A(X))
    with pytest.raises(KeyboardInterrupt):
        cs.reconstruct_files(Cramped(patience=2), source, target, A, 0, batch_size=4)
    assert not Path(target).exists()
    solver = Cramped()
    cs.reconstruct_files(solver, source, target, A, 0, batch_size=4)
    assert solver.sizes == [3] and sorted(os.listdir()) == [target, source]
    assert_close(cs.load(target), Cramped()(A(X), A))


def test_outputs_never_replace_inputs_or_each_other():
    np.save("a.npy", A(X[0]))
    with h5py.File("a.h5", "w") as file:
        file["y"] = A(X[0])
    for inputs, output, message in [
        ("a.npy", ".", "is an input"),
        (["a.npy", "a.h5"], "out", "both be written"),
    ]:
        with pytest.raises(ValueError, match=message):
            cs.reconstruct_files(Cramped(), inputs, output, A)


COMMAND = ["-m", "torchcs", "reconstruct", "in", "--solver", "admm", "--batch-size", "1", "-o"]


def test_two_processes_give_the_images_of_one():
    write_scans(5)
    launcher = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--standalone",
        "--local-addr",
        "127.0.0.1",
        "--nproc-per-node",
        "2",
    ]
    printed = subprocess.run(
        [*launcher, *COMMAND, "two"], check=True, capture_output=True, text=True
    ).stdout
    assert "3 written" in printed and "2 written" in printed
    cs.reconstruct_files(cs.ADMM(), "in", "one", batch_size=1)
    assert_close(cs.load("two"), cs.load("one"))


def test_nothing_is_missing_or_partial_after_a_kill():
    write_scans()
    command = [sys.executable, *COMMAND, "out", "--tol", "0", "--max-iter", "60"]
    with subprocess.Popen(command) as process:
        while not Path("out/1.npy").exists() and process.poll() is None:
            time.sleep(0.01)
        process.kill()
    assert 2 <= len(cs.load("out")) < 11
    subprocess.run(command, check=True)
    assert_close(cs.load("out"), cs.ADMM(tol=0, max_iter=60)(A(X), A, 0.01), rtol=0, atol=1e-4)
