"""The commands, as a user types them."""

import re
import shlex
import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import torch

import torchcs as cs
from tests.catalog import picture
from torchcs.cli import main

X = cs.phantoms.shepp_logan(48)


@pytest.fixture
def run(capsys):
    cs.save("x.png", X)

    def command(line, status=0):
        code = main(shlex.split(line))
        printed = capsys.readouterr()
        assert code == status, printed.err
        return printed.err if status else printed.out

    return command


def snr(printed):
    return float(re.findall(r"\bSNR (\S+) dB", printed)[-1])


def test_demo_on_a_colour_picture_of_odd_size(run):
    cs.save("mine.png", cs.phantoms.photograph("astronaut", 48, colour=True)[:, :37, :45])
    back, result = map(float, re.findall(r"(\S+) dB", run("demo --image mine.png")))
    assert result > back + 10 and cs.load("demo.png").ndim == 3


@pytest.mark.parametrize(
    "options",
    [
        "",
        "--sensing hadamard --ratio 0.5",
        "--sensing mri --lines 20",
        "--sensing mri --coils 4",
        "--sensing radon --angles 30",
        "--sensing gaussian --ratio 0.5",
    ],
)
def test_simulate_then_reconstruct(run, options):
    run(f"simulate x.png {options} --isnr 40 -o scan.tcs")
    assert "operator: " in run("info scan.tcs")
    assert "its own operator" in run("reconstruct scan.tcs --sensing mri -o out.png", 1)
    assert (
        snr(run("reconstruct scan.tcs --solver tv -o out.png --reference x.png --plot plot.png"))
        > 18
    )
    assert Path("plot.png").exists()


@pytest.mark.parametrize(
    "solver", ["sara", "basis-pursuit", "admm", "student", "gap", "normed-pursuit", "rcos"]
)
def test_every_named_solver(run, solver):
    run("simulate x.png --ratio 0.45 -o scan.tcs")
    assert (
        snr(
            run(
                f"reconstruct scan.tcs --solver {solver} --max-iter 30 -o out.npy --reference x.png"
            )
        )
        > 7
    )


def test_config_file(run):
    run("simulate x.png --ratio 0.4 -o scan.tcs")
    example = Path(__file__).parents[2] / "configs" / "reconstruct.yaml"
    assert "scan.png" in run(f"reconstruct scan.tcs --config '{example}' -o images")
    Path("c.yaml").write_text(
        "solver: {class_path: torchcs.ADMM, init_args: {prior: torchcs.Tikhonov}}\noutput: out.npy"
    )
    run("reconstruct scan.tcs --config c.yaml")
    y, A, *_ = cs.load_measurements("scan.tcs")
    assert cs.snr(cs.load("out.npy"), cs.ADMM(cs.Tikhonov(), domain="real")(y, A)) > 80


def test_raw_kspace_needs_no_other_option(run):
    A = cs.SENSE(
        cs.masks.variable_density(X.shape, 0.4, 0, center=16), cs.phantoms.coil_maps(X.shape, 4)
    )
    y, _ = cs.simulate(A, X, isnr=35, seed=0)
    cs.save("k.cfl", y.movedim(0, -1)[None])
    with h5py.File("k.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"], file["mask"] = (
            torch.stack([y, 2 * y]),
            "<xml/>",
            np.ones(48),
        )
    assert snr(run("reconstruct k.cfl --sensing mri -o a.npy --reference x.png")) > 20
    run("reconstruct k.h5 --sensing mri -o b.npy --batch-size 1")
    assert cs.snr(cs.load("b.npy")[1], 2 * cs.load("a.npy")) > 50


def test_raw_radial_data(run):
    k = cs.masks.radial_trajectory(96, 40)
    y = cs.NUFFT(X.shape, k, cs.phantoms.coil_maps(X.shape, 3))(X)
    scipy.io.savemat(
        "r.mat", {"data": y.movedim(0, -1).numpy(), "k": torch.view_as_complex(k).numpy()}
    )
    line = "reconstruct r.mat --key data --coil-axis -1 --sensing mri"
    line += " --trajectory r.mat:k --shape 48 48"
    assert (
        snr(run(f"{line} --solver tv --sigma 1e-3 --max-iter 200 -o a.npy --reference x.png")) > 15
    )


def test_raw_matrix_block_and_cassi(run):
    small, matrix, mask = cs.phantoms.shepp_logan(16), torch.randn(200, 256), torch.rand(48, 48)
    cs.save("m.npy", matrix)
    cs.save("small.npy", small)
    cs.save("y.csv", (matrix @ small.T.flatten())[:, None])
    assert (
        snr(
            run(
                "reconstruct y.csv --sensing matrix --matrix m.npy --by-columns "
                "--solver tv -o a.npy --reference small.npy"
            )
        )
        > 30
    )
    cs.save("y.npy", cs.Block(X.shape, matrix)(X))
    assert (
        snr(
            run(
                "reconstruct y.npy --sensing block --matrix m.npy "
                "--solver tv -o a.npy --reference x.png"
            )
        )
        > 30
    )
    cs.save("mask.npy", mask)
    cube = picture(48).float().expand(3, -1, -1)
    cs.save("y.npy", cs.CASSI(mask, 3, 2)(cube))
    cs.save("cube.npy", cube)
    assert (
        snr(
            run(
                "reconstruct y.npy --sensing cassi --mask mask.npy --step 2 "
                "-o a.npy --reference cube.npy"
            )
        )
        > 15
    )


def test_evaluate_prints_the_mean(run):
    assert snr(run("evaluate x.png --model block-25-learned").splitlines()[-1]) > 10


@pytest.mark.parametrize(("name", "operator"), [("fourier", "Fourier"), ("block-25", "Block")])
def test_evaluate_gives_a_shipped_network_its_own_sensing(run, name, operator):
    cs.save("photo.png", cs.phantoms.photograph("camera", 66))
    printed = run(f"evaluate photo.png --model {name}")
    assert f"; {operator} at 25%" in printed and snr(printed) > 18


def test_a_shipped_network_warns_of_other_sensing():
    A = cs.SpreadSpectrum((16, 16), 0.5, seed=0)
    with pytest.warns(UserWarning, match="trained for Fourier, not SpreadSpectrum"):
        cs.pretrained("fourier")(A(torch.ones(16, 16)), A)


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_radial_data_and_a_reference_from_bart(run):
    cs.save("x.cfl", X)
    cs.save("turned.cfl", 1j * X)
    for line in ("traj -r -x 48 -y 60 k", "nufft k turned y"):
        subprocess.run(["bart", *line.split()], check=True, capture_output=True)
    line = "reconstruct y.cfl --sensing mri --trajectory k.cfl --shape 48 48 --solver tv"
    assert snr(run(f"{line} --sigma 1e-3 --max-iter 200 -o a.npy --reference x.cfl")) > 15


@pytest.mark.parametrize(
    ("line", "status", "message"),
    [
        ("frobnicate", 2, "unknown command"),
        ("reconstruct x.png", 2, "output"),
        ("reconstruct none.tcs -o a.npy", 1, "none.tcs: no such file"),
        ("reconstruct x.png -o a.npy", 1, "x.png: .*--sensing"),
        ("reconstruct x.png --sensing cassi -o a.npy", 1, "needs --mask"),
        ("reconstruct x.png --sensing inpainting -o x.png", 1, "is an input"),
        ("reconstruct x.png --sensing inpainting -o a.xyz", 1, "unknown ending"),
        ("reconstruct x.png --solver magic -o a.npy", 1, "must be one of"),
        ("reconstruct x.png --sigma -1 -o a.npy", 1, "sigma must be"),
        ("reconstruct x.png --device tpu -o a.npy", 1, "device 'tpu'"),
        ("reconstruct x.png --sensing radon --step 2 -o a.npy", 1, "--step has no effect"),
        ("reconstruct x.png --sensing hadamard --shape 8 8 -o a.npy", 1, "axes.*--ratio"),
        ("reconstruct x.png --sensing block --shape 8 8 -o a.npy", 1, "needs --matrix"),
        ("simulate x.png --sensing mri --lines 9 --ratio 0.1 -o a.tcs", 1, "not both"),
        ("evaluate x.png --model block-25-learned --ratio 0.05", 1, "--ratio has no effect"),
        ("evaluate x.png --model fourier --max-iter 2", 1, "network of 10 steps"),
        ("evaluate x.png --model .", 1, "--model must be a file"),
        ("evaluate x.png --what", 2, r"--what \(see torchcs evaluate --help\)(?!.*see)"),
        ("train --data.folder photos", 2, "--config"),
        ("info x.png missing.npy", 1, "missing.npy"),
        ("demo --image x.png -o x.png", 1, "is the input"),
        ("demo --ratio 2", 1, "ratio must be"),
    ],
)
def test_errors_are_one_line(run, line, status, message):
    assert re.fullmatch(f"torchcs: error: .*{message}.*\n", run(line, status))


@pytest.mark.parametrize(
    "command", ["demo", "simulate", "reconstruct", "info", "evaluate", "train", "check"]
)
def test_help_has_examples(command, capsys):
    with pytest.raises(SystemExit):
        main([command, "--help"])
    assert capsys.readouterr().out.count(f"torchcs {command}") > 1


def test_a_folder_of_sinograms_with_their_own_angles(run):
    for views in (30, 40):
        cs.save(f"scans/{views}.npy", cs.Radon(X.shape, views)(X))
    run("reconstruct scans --sensing radon --solver tv --sigma 0.01 -o images")
    assert all(cs.snr(cs.load(f"images/{views}.npy"), X) > 18 for views in (30, 40))


def test_a_changed_array_is_not_resumed_from(run):
    angles, command = torch.arange(30) * 6.0, "reconstruct y.npy --sensing radon -o images"
    command += " --angles angles.npy --solver tv --sigma 0.01"
    cs.save("y.npy", cs.Radon(X.shape, angles)(X))
    cs.save("angles.npy", angles)
    run(command)
    assert cs.snr(cs.load("images/y.npy"), X) > 18 and "1 already done" in run(command)
    cs.save("angles.npy", -angles)
    assert "other settings" in run(command, 1)


def test_a_default_spelled_out_is_the_same_run(run):
    cs.save("y.npy", cs.Scrambled((16, 16), 0.25, seed=0)(picture(16)))
    command = "reconstruct y.npy --sensing scrambled --shape 16 16 --sigma 0.01 -o images"
    run(command)
    assert "1 already done" in run(f"{command} --ratio 0.25")
