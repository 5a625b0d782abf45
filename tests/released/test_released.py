"""What was released keeps working: files, networks, names, arguments, flags and examples.

Each numbered folder was written by `record.py` at a release. Never rewrite the files here: a
release adds a folder, and a format version adds a file.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from tests.released import programs, surface
from torchcs.cli import main

HERE = Path(__file__).parent
X = cs.phantoms.shepp_logan(16)
# A peak of 1 gave wrong scores in other units. Pictures score as before: see `test_tools.py`.
CORRECTED = {
    line: line.replace("peak=1.0", "peak=None")
    for line in (
        "torchcs.psnr(estimate, reference, *, peak=1.0, ndim=None)",
        "torchcs.ssim(estimate, reference, *, peak=1.0)",
    )
}


def each(pattern):
    paths = sorted(HERE.glob(f"[0-9]*/{pattern}"))
    assert paths
    return pytest.mark.parametrize("path", paths, ids=lambda p: str(p.relative_to(HERE)))


def recorded(folder, kind):
    """The outputs of one kind, by the rest of their names."""
    with np.load(folder / "outputs.npz") as outputs:
        names = [name for name in outputs if name.startswith(f"{kind} ")]
        assert names
        return {name.removeprefix(f"{kind} "): torch.from_numpy(outputs[name]) for name in names}


def same(found, expected, name, tol=1e-6):
    assert (found.shape, found.dtype) == (expected.shape, expected.dtype), name
    assert (found - expected).norm() <= tol * expected.norm(), name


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


@each("networks/*")
def test_a_saved_network_keeps_its_output(path):
    folder, network = path.parents[1], cs.load_model(path)
    for problem, expected in recorded(folder, f"network {path.stem}").items():
        found = programs.output(network, folder / "problems" / f"{problem}.tcs")
        same(found, expected, problem, 1e-5)  # parameters are in single precision


@each("operators/*")
def test_a_saved_operator_measures_the_same(path):
    y, A, _, _ = cs.load_measurements(path)
    same(A(programs.waves(*A.ishape)), y, path.stem)


@each("outputs.npz")
def test_shipped_networks_and_named_choices_keep_their_meaning(path):
    problems = path.parent / "problems"
    for case, expected in recorded(path.parent, "shipped").items():
        name, problem = case.split()
        found = programs.output(cs.pretrained(name), problems / f"{problem}.tcs")
        same(found, expected, name, 1e-4)
    for kind, expected in recorded(path.parent, "sensing").items():
        same(programs.simulated(kind), expected, kind)
    for name, expected in recorded(path.parent, "solver").items():
        same(programs.solved(name, problems / "spread.tcs"), expected, name)


@each("outputs.npz")
def test_a_step_is_given_the_same(path):
    found = programs.witnessed(path.parent / "problems" / "spread.tcs")
    for name, expected in recorded(path.parent, "problem").items():
        same(found[name], expected, name)


@each("logged.txt")
def test_a_training_logs_the_same_names(path):
    assert set(path.read_text().splitlines()) <= programs.logged()


@each("configs/*")
def test_configs_are_still_read(path, capsys):
    command = ["reconstruct", "in", "-o", "out"] if path.stem == "reconstruct" else ["train"]
    with pytest.raises(SystemExit, match="0"):
        main([*command, "--config", str(path), "--print_config"])
    assert "class_path: torchcs." in capsys.readouterr().out


@pytest.mark.filterwarnings("error::torchcs.ConvergenceWarning")
@each("manual/*")
def test_the_manuals_examples_still_run(path):
    namespace = {"__name__": __name__}
    exec(compile(path.read_text(), path, "exec"), namespace)  # they hold their own assertions
    assert "cs" in namespace


def test_the_interface_holds_and_grows_only_on_purpose():
    present = surface.today()
    pinned = {line for path in HERE.rglob("interface.txt") for line in path.read_text().split("\n")}
    assert surface.broken({CORRECTED.get(line, line) for line in pinned - {""}}, present) == []
    added = sorted(present - pinned)
    Path("unreleased.txt").write_text("".join(f"{line}\n" for line in added))
    listed = (HERE.parent / "unreleased.txt").read_text().splitlines()
    assert added == listed, f"if that is meant, copy {Path('unreleased.txt').resolve()} to tests/"


@pytest.mark.parametrize(
    ("now", "holds"),
    [
        ("f(a, b=1, c=2, *, d=None)", True),
        ("f(a=0, b=1)", True),
        ("f(a, b=2)", False),
        ("f(a, c=1)", False),
        ("f(a, c=2, b=1)", False),
        ("f(a, *, b=1)", False),
        ("f(a, b=1, *, c)", False),
        ("g(a, b=1)", False),
    ],
)
def test_a_signature_may_only_gain_optional_parameters(now, holds):
    assert (not surface.broken({"f(a, b=1)"}, {now})) == holds
