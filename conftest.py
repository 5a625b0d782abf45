"""Set-up shared by the tests and by the examples in docstrings."""

import collections
import os
from pathlib import Path

import hypothesis
import pytest
import torch

import torchcs

hypothesis.settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=12, database=None
)
hypothesis.settings.load_profile("seeded")
os.environ.setdefault("OMP_WAIT_POLICY", "passive")  # workers inherit it, and share the cores
if "PYTEST_XDIST_WORKER" in os.environ:  # the workers already fill the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"


@pytest.fixture(autouse=True)
def _own_folder_and_seed(tmp_path, monkeypatch, doctest_namespace):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    doctest_namespace.update(cs=torchcs, torch=torch, collections=collections)


@pytest.fixture
def tensor_path(monkeypatch):
    """Call it to switch the compiled kernels off for the rest of the test."""
    return lambda: monkeypatch.setenv("TORCHCS_KERNELS", "0")


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


@pytest.fixture
def data(request):
    """The public data sets; see experiments/README.md."""
    if not os.environ.get("TORCHCS_DATA"):
        pytest.skip("TORCHCS_DATA is not set")
    return Path(request.config.invocation_params.dir, os.environ["TORCHCS_DATA"])
