"""Training on an instrument's own files."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import h5py
import pytest
import torch

import torchcs as cs
from tests.training.common import fit
from torchcs.cli import main
from torchcs.instruments import MRI, Video
from torchcs.training import Reconstruction, Scans
from torchcs.training.examples import compared

CONFIG = Path(__file__).parents[2] / "configs" / "mri.yaml"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.fixture(autouse=True)
def _own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))


def kspace(width, coils, slices=2):
    """With an oversampled readout, and noise that differs between the coils."""
    x = torch.stack([cs.phantoms.shepp_logan(32).roll(s, 0) + 0.05 for s in range(slices)])
    x = torch.nn.functional.pad(x, [(width - 32) // 2] * 2 + [16, 16])
    y = cs.SENSE(torch.ones(64, width), cs.phantoms.coil_maps((64, width), coils))(x)
    return 1e-5 * (y + 0.002 * torch.linspace(1, 2, coils)[:, None, None] * torch.randn_like(y))


def fastmri(sizes=((32, 2), (36, 3), (40, 4)), kept=1):
    Path("scans").mkdir()
    for width, coils in sizes:
        y = kspace(width, coils)
        rss = cs.Fourier(torch.ones(64, width)).H(y).norm(dim=1)
        with h5py.File(f"scans/{width}.h5", "w") as file:
            file["kspace"] = (y * kept).squeeze(1).numpy()
            file["reconstruction_rss"] = rss[:, 16:48, width // 2 - 16 : width // 2 + 16].numpy()


def examples(data):
    return [*data.train_dataloader(), *data.val_dataloader()]


def test_targets_are_fastmris_and_maps_are_found_once(monkeypatch):
    fastmri(((32, 1), (36, 3), (40, 4)))
    data = Scans("scans")
    found = examples(data)
    assert len(data.held_out) == 1 and len(found) == 6
    stored = torch.cat([cs.load(file, "reconstruction_rss") for file in Path("scans").iterdir()])
    for batch in found:
        assert cs.snr(batch["x"], stored).max() > 60
        assert batch["A"].mask.float().mean() < 0.6 and (batch["A"].mask.diff(dim=-2) == 0).all()
    monkeypatch.setattr("torchcs.training.calibrated.way_in", None)
    again = examples(Scans("scans"))
    assert torch.equal(again[-1]["y"], found[-1]["y"])
    training = [{float(b["y"].abs().sum()) for b in batches[:4]} for batches in (found, again)]
    assert training[0] != training[1]


@pytest.mark.parametrize("options", [{}, {"sets": 2}, {"time_axis": 0}])
def test_training_sees_the_image_that_reconstruct_gives(options):
    fastmri(((36, 3), (40, 4)))
    data, solver = Scans("scans", MRI(**options), masks=torch.ones), cs.FISTA(max_iter=8, tol=0)
    batch = next(iter(data.val_dataloader()))
    seen, x = compared(solver(*Reconstruction(solver).measure(batch)), batch)
    expected = cs.reconstruct(data.held_out[0], MRI(**options), solver).x.abs()
    assert cs.snr(seen, expected if options.get("time_axis") == 0 else expected[0]).min() > 45
    assert cs.snr(seen, x).min() > 20


def test_undersampled_files_train_on_their_stored_target_or_on_themselves():
    lines = (torch.arange(36) % 2 == 0) | ((torch.arange(36) - 18).abs() < 8)
    fastmri(((36, 3),), lines)
    cs.save("scans/other.cfl", (kspace(36, 3, 1) * lines).movedim(1, -1))
    assert sorted("x" in batch for batch in examples(Scans("scans"))) == [False, True, True]
    with pytest.raises(ValueError, match="loss='split'"):
        fit(Reconstruction(cs.FISTA(), steps=2), Scans("scans"), 2)
    before, after = fit(Reconstruction(cs.FISTA(), steps=2, loss="split"), Scans("scans"), 4)
    assert after["val/loss"] < before["val/loss"]


def test_another_instrument_and_a_bad_file():
    import scipy.io

    film, masks = torch.rand(2, 6, 7, 4), cs.masks.random((6, 7, 2), 0.5, 0)
    Path("scans").mkdir()
    for i, x in enumerate(film):
        y = (x.unflatten(2, (2, 2)) * masks.unsqueeze(2)).sum(3)
        scipy.io.savemat(f"scans/{i}.mat", {"meas": y.numpy(), "orig": x.numpy()})
    found = examples(Scans("scans", Video(masks), target="orig"))
    assert len(found) == 4
    for batch in found:
        torch.testing.assert_close(batch["A"](batch["x"]), batch["y"])
    cs.save("scans/2.npy", torch.rand(3, 3))
    with pytest.raises(ValueError, match=r"2\.npy.*`mask`"):
        examples(Scans("scans", Video(masks)))


def test_the_shipped_networks_config_trains():
    fastmri(((32, 2), (36, 1)))
    options = [
        "--data.folder=scans",
        "--model.weights=null",
        "--model.steps=2",
        "--trainer.max_steps=1",
    ]
    assert main(["train", "--config", str(CONFIG.with_stem("coils-calibrated")), *options]) == 0
    network = cs.load_model("runs/coils-calibrated/model.safetensors")
    assert network.learned.log_gain["penalty"].any()


def test_the_one_command_trains_in_two_processes_and_survives_a_kill():
    fastmri()
    options = ["train", "--config", str(CONFIG), "--data.folder=scans", "-o", "run"]
    options += ["--model.steps=2", "--model.solver.warmup=2", "--model.solver.prior.channels=4"]
    two = ["--trainer.devices=2", "--trainer.accelerator=cpu", "--trainer.max_epochs=999"]
    with subprocess.Popen(
        [sys.executable, "-m", "torchcs", *options, *two], start_new_session=True
    ) as process:
        while not Path("run/last.ckpt").exists() and process.poll() is None:
            time.sleep(0.05)
        os.killpg(process.pid, signal.SIGKILL)
    epoch = torch.load("run/last.ckpt")["epoch"]
    assert main([*options, "--resume", f"--trainer.max_epochs={epoch + 2}"]) == 0
    assert torch.load("run/last.ckpt")["epoch"] == epoch + 1
    flags = ["--sensing", "mri", "--model", "run/model.safetensors", "-o", "x.npy"]
    assert main(["reconstruct", "scans/40.h5", *flags]) == 0
    assert cs.snr(cs.load("x.npy").abs(), cs.load("scans/40.h5", "reconstruction_rss")).min() > 20
