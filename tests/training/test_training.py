"""Training with Lightning."""

import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from tests.training.common import fit
from torchcs.cli import main
from torchcs.training import Images, Pairs, RandomFourier, Reconstruction

CONFIGS = Path(__file__).parents[2] / "configs"
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")


@pytest.mark.parametrize(
    "config",
    sorted(path.stem for path in CONFIGS.glob("*.yaml") if "Images" in path.read_text()),
)
def test_every_config_trains(config):
    options = [
        "--model.steps=2",
        "--model.weights=null",
        "--trainer.max_steps=2",
        "--data.epoch=1",
        "--data.batch_size=6",
    ]
    if "start:" in (CONFIGS / f"{config}.yaml").read_text():
        options += ["--model.solver.warmup=2", "--data.crop=33", "--data.validation_crop=33"]
    assert main(["train", "--config", str(CONFIGS / f"{config}.yaml"), "-o", "run", *options]) == 0
    network = cs.load_model("run/model.safetensors")
    assert all(p.isfinite().all() for p in network.parameters())
    assert any(gain.any() for gain in network.learned.log_gain.values())
    assert "val/ssim" in next(Path("run").rglob("metrics.csv")).read_text() and list(
        Path("run").rglob("samples/*.png")
    )


def test_images_are_split_and_cropped():
    for i in range(6):
        cs.save(f"set/{i % 2}/{i}.png", torch.rand(3, 10 + 5 * i, 30))
    data = Images("set", crop=20, validation=0.34, batch_size=4)
    assert (
        len(data.held_out) == 2
        and len(data.training) == 4
        and not set(data.held_out) & set(data.training)
    )
    assert next(iter(data.train_dataloader()))["x"].shape == (4, 20, 20)
    assert next(iter(Images("set", 20, grey=False, phase=1).train_dataloader()))["x"].shape == (
        4,
        3,
        20,
        20,
    )


@pytest.mark.parametrize("loss", ["l1", "split"])
def test_stored_measurements_teach_a_network_with_or_without_images(loss):
    photographs = torch.stack([cs.phantoms.photograph(n, 96) for n in cs.phantoms.PHOTOGRAPHS])
    for i, x in enumerate(photographs.unfold(1, 32, 32).unfold(2, 32, 32).flatten(0, 2)):
        mask = cs.masks.variable_density((32, 32), 0.3, i, power=1.5)
        np.savez(f"{i}.npz", y=cs.Fourier(mask)(x), mask=mask, **({"x": x} if loss == "l1" else {}))
    module = Reconstruction(
        cs.ADMM(cs.ConvPrior(8), domain="real"), cs.Fourier(mask), steps=3, loss=loss, lr=3e-3
    )
    x, A = photographs[:, 16:48, 48:80].flip(-1), cs.Fourier(mask)
    untrained = cs.psnr(module(A(x), A), x).mean()
    before, after = fit(module, Pairs(".", validation=0.25), 150)
    assert after["val/loss"] < 0.95 * before["val/loss"]
    assert cs.psnr(module(A(x), A), x).mean() > untrained + 0.3


def test_a_learned_mask_keeps_its_budget_and_improves():
    module = Reconstruction(cs.ADMM(domain="real"), cs.LearnedMask((16, 16), 0.2), steps=2, lr=3e-3)
    before, after = fit(module, Images(crop=16, validation=0.3, batch_size=8), 150)
    assert (
        after["val/psnr"] > before["val/psnr"]
        and module.network.eval().sensing().measurements == 51
    )


DISTRIBUTED = """
import lightning, torch, torchcs as cs
from torchcs.training import Images, Reconstruction
if __name__ == "__main__":
    A = cs.SENSE(cs.masks.random((16, 16), 0.5, 0), cs.phantoms.coil_maps((16, 16), 2))
    A.maps = torch.nn.Parameter(A.maps)
    solver = cs.ADMM(cs.ConvPrior(4, complex_images=True))
    module = Reconstruction(solver, A, steps=2, isnr=(20, 30))
    trainer = lightning.Trainer(max_steps=4, accelerator="cpu", devices=2, strategy="ddp",
                                logger=False, enable_checkpointing=False)
    trainer.fit(module, Images(crop=16, phase=1, validation=0.2))
    torch.save(module.state_dict(), f"{trainer.global_rank}.pt")
"""


def test_two_processes_end_with_equal_weights():
    Path("train.py").write_text(DISTRIBUTED)
    subprocess.run([sys.executable, "train.py"], check=True, timeout=300)
    first, second = torch.load("0.pt"), torch.load("1.pt")
    assert_close(first, second, rtol=0, atol=0)
    assert not torch.equal(first["network.sensing.maps"], cs.phantoms.coil_maps((16, 16), 2))


def test_a_killed_run_resumes(capsys):
    options = [
        "train",
        "--config",
        str(CONFIGS / "quick.yaml"),
        "-o",
        "run",
        "--model.steps=2",
        "--data.epoch=20",
        "--data.crop=16",
    ]
    with subprocess.Popen([sys.executable, "-m", "torchcs", *options]) as process:
        while not Path("run/last.ckpt").exists() and process.poll() is None:
            time.sleep(0.05)
        process.kill()
    killed = torch.load("run/last.ckpt", weights_only=True)
    assert killed["torchcs_version"] == 1 and not Path("run/model.safetensors").exists()
    assert main(options) == 1 and "--resume" in capsys.readouterr().err
    assert main([*options, "--resume", f"--trainer.max_steps={killed['global_step'] + 5}"]) == 0
    resumed = torch.load("run/last.ckpt", weights_only=True)
    assert (resumed["global_step"], resumed["epoch"]) == (
        killed["global_step"] + 5,
        killed["epoch"] + 1,
    )


def test_a_real_network_starts_a_complex_one():
    first = cs.ADMM(cs.ConvPrior(4), domain="real").unroll(2)
    cs.save_model("a.safetensors", first)
    solver = cs.ADMM(cs.ConvPrior(4, complex_images=True), domain="real")
    second = Reconstruction(solver, RandomFourier(), steps=2, weights="a.safetensors")
    A = cs.Fourier(cs.masks.radial((16, 16), 5))
    y = A(cs.phantoms.shepp_logan(16))
    assert_close(second(y, A), first(y, A))


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="loss must be one of"):
        Reconstruction(cs.SARA(), RandomFourier(), loss="l3")
    with pytest.raises(FileNotFoundError, match="no such folder"):
        Images("nowhere")
