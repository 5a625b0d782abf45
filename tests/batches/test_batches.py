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


def solved_in(folder, *inputs, **options):
    return cs.reconstruct_files(Cramped(), inputs, folder, A, **{"sigma": 0} | options)


def test_a_result_is_done_only_for_its_own_input():
    cs.save("a/1.npy", A(X[0]))
    cs.save("b/1.npy", A(X[1]))
    assert solved_in("out", "a").written and solved_in("out", "a").skipped
    assert solved_in("out", "b").written
    assert_close(cs.load("out/1.npy"), Cramped()(A(X[1]), A))


def test_a_file_of_the_users_is_neither_a_result_nor_replaced():
    cs.save("a/1.npy", A(X[0]))
    cs.save("out/1.npy", torch.eye(2))
    with pytest.raises(FileExistsError, match="not from an earlier run"):
        solved_in("out", "a")
    assert torch.equal(cs.load("out/1.npy"), torch.eye(2))
    Path("out/.torchcs-settings.json").write_text("{}")  # as the first release left its folders
    assert solved_in("out", "a").written


def test_overwriting_some_results_does_not_vouch_for_the_others():
    write_scans(2)
    solved_in("out", "in")
    solved_in("out", "in/0.tcs", sigma=0.5, overwrite=True)
    with pytest.raises(FileExistsError, match="other settings"):
        solved_in("out", "in", sigma=0.5)


def test_a_mistaken_overwrite_loses_nothing():
    cs.save("a/1.npy", A(X[0]))
    solved_in("out", "a")
    wrong = cs.Scrambled((9, 9), 0.6, seed=0)
    assert cs.reconstruct_files(Cramped(), "a", "out", wrong, 0, overwrite=True).failed
    assert Path("out/1.npy").exists() and solved_in("out", "a").written


def test_parts_of_another_stack_are_not_joined_in():
    cs.save("q.npy", A(X.flip(0)))
    cs.save("p.npy", A(X))
    with pytest.raises(KeyboardInterrupt):
        cs.reconstruct_files(Cramped(patience=2), "p.npy", "x.npy", A, 0, batch_size=4)
    solved_in("x.npy", "q.npy", batch_size=4)
    assert_close(cs.load("x.npy"), Cramped()(A(X.flip(0)), A))
    assert sorted(os.listdir()) == ["p.npy", "q.npy", "x.npy"]


@pytest.mark.parametrize("batch_size", [1, 5])
def test_a_slice_of_one_row_keeps_its_axis(batch_size):
    cs.save("y.npy", A(X))
    camera = cs.instruments.Random("scrambled", (8, 8), 0.6)
    cs.reconstruct_files(Cramped(), "y.npy", "x.npy", camera, 0, batch_size=batch_size)
    assert_close(cs.load("x.npy"), Cramped()(A(X), A))


@pytest.mark.parametrize("target", ["x.png", "x.csv"])
def test_a_result_that_its_format_cannot_hold_is_kept(target):
    cs.save("y.npy", 100 * A(X))
    (reason,) = solved_in(target, "y.npy").failed.values()
    assert "the result is in x.npy" in reason and sorted(os.listdir()) == ["x.npy", "y.npy"]
    assert_close(cs.load("x.npy"), Cramped()(100 * A(X), A))


@pytest.mark.parametrize("batch_size", [2, 16])
def test_lost_items_are_reported_by_every_run(batch_size):
    y = cs.Fourier(torch.ones(16, 16))(cs.phantoms.shepp_logan(16).expand(5, -1, -1)).clone()
    y[1] = torch.nan
    cs.save("in/y.npy", y)
    for _ in range(2):
        scanner = cs.instruments.MRI(coils=1, ndim=2)
        report = cs.reconstruct_files(Cramped(), "in", "out", scanner, 0, batch_size=batch_size)
        assert "items 1" in report.failed[Path("in/y.npy")] and len(cs.load("out/y.npy")) == 5


def test_options_and_hidden_folders_among_the_scans_are_no_scans():
    matrix = torch.randn(40, 64)
    cs.save("in/patterns.npy", matrix)
    cs.save("in/y.txt", matrix @ X[0].flatten())
    cs.save("in/.backup/y.txt", torch.ones(40))
    camera = cs.instruments.SinglePixel("in/patterns.npy")
    assert [*cs.reconstruct_files(Cramped(), "in", "out", camera, 0).written] == [Path("in/y.txt")]
    assert len(cs.io.arrays.files_in("in", True, without=camera._option_files)) == 1


def test_a_list_of_noise_levels_is_split_with_the_batch():
    levels, solver = [0.01 * i for i in range(11)], Cramped(room=3)
    assert_close(cs.reconstruct(A(X), A, solver, sigma=levels).sigma, torch.tensor(levels))
