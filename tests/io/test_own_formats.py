"""Measurement files and model files."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import SENSING, SOLVERS, make, noise, picture
from torchcs.io import archive


@pytest.mark.parametrize("name", SENSING)
def test_measurements_hold_the_operator_itself(name):
    A, shape = make(name)
    x, sigma = noise(2, *shape), torch.tensor([0.1, 0.2])
    cs.save_measurements("a.tcs", A(x), A, sigma, "complex")
    state = torch.get_rng_state()
    y, B, level, domain = cs.load_measurements("a.tcs")
    assert (
        torch.equal(y, A(x))
        and torch.equal(B(x), y)
        and torch.equal(level, sigma)
        and domain == "complex"
    )
    assert torch.equal(torch.get_rng_state(), state)


NETWORKS = {
    **{name: make for name, make in SOLVERS.items() if name not in ("table", "denoiser")},
    "conv": lambda: cs.ADMM(cs.ConvPrior(4, complex_images=True)),
    "curve": lambda: cs.ADMM(
        cs.LearnedShrinkage(), cs.WaveletDictionary(["db2"], 1, dirac=True, learn=True)
    ),
    "stable": lambda: cs.ADMM(cs.AlphaStable(), warmup=1),
    "groups": lambda: cs.NormedPursuit(4, model=cs.Groups(torch.arange(144) % 12), inner=2),
}


@pytest.mark.parametrize("name", NETWORKS)
def test_models_round_trip(name):
    net, A = NETWORKS[name]().unroll(3), cs.SpreadSpectrum((12, 12), 0.5)
    with torch.no_grad():
        for parameter in net.parameters():
            parameter += 0.05 * torch.randn_like(parameter)
        cs.save_model("a.safetensors", net)
        assert torch.equal(
            cs.load_model("a.safetensors")(A(picture()), A, 0.01), net(A(picture()), A, 0.01)
        )


def test_a_model_gives_the_same_output_in_a_new_process_without_lightning():
    net = cs.ADMM(cs.ConvPrior(4)).unroll(2)
    net.sensing = cs.LearnedBlock(4, seed=5)
    cs.save_model("a.safetensors", net)
    code = """import sys, torch, torchcs as cs
net = cs.load_model('a.safetensors'); A = net.sensing((8, 8))
cs.save('x.npy', net(A(torch.eye(8)), A))
assert 'lightning' not in sys.modules"""
    subprocess.run([sys.executable, "-c", code], check=True)
    A = net.eval().sensing((8, 8))
    assert_close(cs.load("x.npy"), net(A(torch.eye(8)), A))


def test_a_users_own_prior_needs_its_network():
    first, second = (cs.ADMM(torch.nn.Conv2d(1, 1, 1)).unroll(2) for _ in range(2))
    cs.save_model("a.safetensors", first)
    with pytest.raises(ValueError, match=r"Conv2d.*into="):
        cs.load_model("a.safetensors")
    assert_close(cs.load_model("a.safetensors", into=second).state_dict(), first.state_dict())


@pytest.mark.parametrize(
    ("solver", "extra", "message"),
    [
        ({"class": "os.system", "arguments": {}}, {}, "does not have"),
        ({"class": "SARA", "arguments": {}}, {"version": 2}, "version 2.*upgrade"),
        ({"class": "SARA", "arguments": {}}, {"kind": "measurements"}, "not 'model'"),
        (
            {
                "class": "ADMM",
                "arguments": {"prior": {"class": "ConvPrior", "arguments": {"channels": 10**6}}},
            },
            {},
            "do not fit",
        ),
        ({"class": "SARA", "arguments": {}}, {"unroll": {"n": 10**9}}, "over the limit"),
    ],
)
def test_a_file_cannot_ask_for_code_or_memory(solver, extra, message):
    archive.write(
        "a.safetensors", "model", {"solver": solver, "sensing": None, "settings": {}, **extra}, {}
    )
    with pytest.raises(ValueError, match=message):
        cs.load_model("a.safetensors")


def test_a_flipped_bit_is_noticed():
    cs.save_measurements("a.tcs", torch.ones(2), cs.Matrix(torch.eye(2)))
    content = Path("a.tcs").read_bytes()
    Path("a.tcs").write_bytes(content[:-1] + bytes([content[-1] ^ 1]))
    with pytest.raises(ValueError, match="checksum"):
        cs.load_measurements("a.tcs")


def test_shipped_networks_beat_sara():
    x = cs.phantoms.photograph("camera", 99)
    phase = torch.exp(1j * torch.linspace(0, 2, 99))
    for name, A, image in [
        ("block-25", cs.Block(x.shape, torch.randn(272, 1089)), x),
        ("block-25-learned", cs.pretrained("block-25-learned").sensing(x.shape), x),
        ("low-rank-25", cs.Block(x.shape, torch.randn(272, 1089)), x),
        ("low-rank-25-learned", cs.pretrained("low-rank-25-learned").sensing(x.shape), x),
        ("fourier", cs.Fourier(cs.masks.radial(x.shape, 22)), x * phase),
    ]:
        ours, sara = (
            cs.psnr(solver(A(image), A), image) for solver in (cs.pretrained(name), cs.SARA())
        )
        assert ours > sara + 1
        assert (Path(cs.__file__).parent / "networks" / f"{name}.safetensors").stat().st_size < 3e6
