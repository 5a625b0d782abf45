"""What was released keeps working: files of each format version, names, arguments and flags.

Never rewrite the files here. A new format version adds files; a new name adds a line.
"""

import dataclasses
import inspect
import re
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from torchcs import training
from torchcs.cli import main

HERE = Path(__file__).parent
X = cs.phantoms.shepp_logan(16)


def test_version_1_measurements_and_model():
    y, A, sigma, domain = cs.load_measurements(HERE / "measurements-1.tcs")
    assert_close(A(X), y)
    assert (float(sigma), domain) == (0.01, "real")
    expected = cs.load(HERE / "model-1-output.npy")
    network = cs.load_model(HERE / "model-1.safetensors")
    assert_close(network(y, A, sigma), expected, rtol=0, atol=1e-4)


def test_version_1_checkpoint_resumes():
    Path("run").mkdir()
    shutil.copy(HERE / "checkpoint-1.ckpt", "run/last.ckpt")
    options = ["--config", str(HERE / "checkpoint-1.yaml"), "-o", "run", "--resume"]
    assert main(["train", *options]) == 0  # it has taken all its steps, so this only loads it
    released = cs.load_model(HERE / "model-1.safetensors").state_dict()
    assert_close(cs.load_model("run/model.safetensors").state_dict(), released)
    assert main(["train", *options, "--trainer.max_steps=22"]) == 0
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 22


def signature(function):
    found = inspect.signature(function)
    parameters = [p.replace(annotation=p.empty) for p in found.parameters.values()]
    bare = found.replace(parameters=parameters, return_annotation=found.empty)
    return re.sub(r" at 0x\w+", "", str(bare))


def interface(module):
    for name in module.__all__:
        value, path = getattr(module, name), f"{module.__name__}.{name}"
        if inspect.ismodule(value):
            yield from interface(value)
        elif inspect.isclass(value) and issubclass(value, Warning):
            yield path
        else:
            yield path + signature(value)
        if value in (cs.LinearOperator, cs.Solver):
            for member, method in vars(value).items():
                if not member.startswith("_") and inspect.isfunction(method):
                    yield f"{path}.{member}{signature(method)}"
                elif isinstance(method, property):
                    yield f"{path}.{member}"
    if module is cs:
        yield from (f"torchcs.Result.{field.name}" for field in dataclasses.fields(cs.Result))


def flags(capsys):
    for command in ("demo", "simulate", "reconstruct", "info", "evaluate", "train"):
        with pytest.raises(SystemExit):
            main([command, "--help"])
        for flag in re.findall(r"^  (?:-\w[^,\n]*, )?(--[\w.-]+)", capsys.readouterr().out, re.M):
            if not re.match(r"--(trainer|help|print_)|.*\.help$", flag):
                yield f"torchcs {command} {flag}"


def test_the_interface_is_the_pinned_one(capsys):
    found = sorted({*interface(cs), *interface(training), *flags(capsys)})
    Path("interface.txt").write_text("\n".join(found) + "\n")
    pinned = (HERE / "interface.txt").read_text().splitlines()
    assert found == pinned, f"today's interface is in {Path('interface.txt').resolve()}"
