"""The shape of the source, where the import contracts of `make check` do not reach."""

import ast
import subprocess
import sys
from pathlib import Path

import pytest

import torchcs as cs

SOLVERS = Path(cs.__file__).parent / "solvers"


@pytest.mark.parametrize("file", sorted(SOLVERS.glob("[a-z]*.py")), ids=lambda file: file.stem)
def test_a_step_is_short(file):
    functions = [node for node in ast.walk(ast.parse(file.read_text())) if hasattr(node, "args")]
    steps = [node for node in functions if getattr(node, "name", "") in ("step", "adapt")]
    assert steps
    for step in steps:
        assert sum(isinstance(node, ast.stmt) for node in ast.walk(step)) - 1 <= 14


def test_importing_changes_nothing_in_the_process():
    code = """
import ctypes, os, signal, sys, threading, warnings, numpy, torch

def state():
    return (
        dict(os.environ), list(warnings.filters), torch.get_num_threads(), threading.active_count(),
        torch.get_rng_state().tolist(), numpy.geterr(), signal.getsignal(signal.SIGINT),
        torch.get_default_dtype(), torch.get_float32_matmul_precision(),
    )

before, looked_up = state(), []
sys.addaudithook(lambda event, details: event == "ctypes.dlsym" and looked_up.append(details[1]))
import torchcs
assert state() == before and looked_up == [], looked_up
"""
    subprocess.run([sys.executable, "-c", code], check=True)
