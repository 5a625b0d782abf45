"""A user's own data, units, modules, losses and optimisers; and runs that go wrong."""

import functools
from pathlib import Path

import numpy as np
import pytest
import torch
import yaml
from torch.testing import assert_close

import torchcs as cs
from tests.training.common import Small, fit, trainer
from torchcs.cli import main
from torchcs.training import Images, Pairs, Reconstruction

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")
MASK = cs.masks.variable_density((16, 16), 0.4, 0)
A = cs.Fourier(MASK)
XS = cs.phantoms.photograph("astronaut", 32).unfold(0, 16, 16).unfold(1, 16, 16).flatten(0, 1)
X = XS[0]
OWN = {"class_path": "tests.training.common.Small"}


def pairs(folder, make=lambda x: {"y": A(x), "x": x}):
    Path(folder).mkdir()
    for i, x in enumerate(XS):
        np.savez(f"{folder}/{i}.npz", **make(x))
    return Pairs(folder, validation=0.25)


def small(**options):
    torch.manual_seed(0)
    return Reconstruction(cs.ADMM(Small(), domain="real"), A, steps=2, **options)


def train(*flags, prior=OWN, **settings):
    solver = {"class_path": "torchcs.ADMM", "init_args": {"prior": prior, "domain": "real"}}
    sensing = {"class_path": "torchcs.Gaussian", "init_args": {"shape": [8, 8], "ratio": 0.5}}
    data = {"class_path": "torchcs.training.Images", "init_args": {"crop": 8, "epoch": 1}}
    data["init_args"] |= {"folder": "images", "validation": 0.25, "batch_size": 3}
    for i, x in enumerate(XS):
        cs.save(f"images/{i}.npy", x)
    config = {"model": {"solver": solver, "sensing": sensing, "steps": 2}, "data": data}
    config["trainer"] = {"enable_progress_bar": False, **(settings or {"max_steps": 2})}
    Path("own.yaml").write_text(yaml.safe_dump(config))
    return main(["train", "--config", "own.yaml", "-o", "run", *flags])


@pytest.mark.parametrize("loss", ["mse", "ssim"])
def test_units_do_not_matter(loss):
    found = []
    for unit in (1, 1e-5):
        data = pairs(f"{unit}", lambda x, unit=unit: {"y": A(unit * x), "x": unit * x})
        _, after = fit(module := small(loss=loss, lr=0.01), data, 5)
        found.append((after["val/loss"], module(A(unit * X), A).detach() / unit))
    assert found[0][0] == pytest.approx(found[1][0], rel=1e-3)
    assert cs.snr(found[0][1], found[1][1]) > 60


def test_unit_axes_never_multiply_the_batch():
    masks = torch.stack([MASK, MASK.T])
    y, module, sigma = cs.Fourier(masks)(XS[:2]), small(), torch.tensor([0.01, 0.02])
    batch = {"y": y, "x": XS[:2], "mask": masks, "sigma": sigma}
    for name in batch:
        other = batch | {name: batch[name].unsqueeze(1)}
        assert_close(module._loss(other)[0], module._loss(batch)[0])
    with pytest.raises(ValueError, match="the stored x has shape"):
        module._loss(batch | {"x": torch.rand(2, 2, 16, 16)})


def test_examples_may_differ_in_width_and_coils():
    sizes = iter([(12, 2), (14, 3), (16, 2), (12, 4)])

    def make(x):
        width, coils = next(sizes)
        x, maps, lines = (
            x[:, :width],
            cs.phantoms.coil_maps((16, width), coils),
            cs.masks.cartesian((16, 1), 0.6, 0, center=6),
        )
        return {"y": cs.SENSE(lines.expand_as(x), maps)(x), "x": x, "maps": maps, "mask": lines}

    first = cs.SENSE(MASK, cs.phantoms.coil_maps((16, 16), 2))
    before, after = fit(Reconstruction(cs.ADMM(Small(2)), first, 2), pairs("p", make), 2)
    assert before["val/psnr"] > 10 and after != before


def test_each_example_has_its_own_trajectory_and_what_is_unused_is_named():
    k = torch.stack([cs.masks.radial_trajectory(16, 6), cs.masks.radial_trajectory(16, 6).flip(-1)])
    batch = {"y": cs.NUFFT((16, 16), k, points=2)(XS[:2]), "trajectory": k, "maps": XS[:2]}
    module = Reconstruction(cs.ADMM(), cs.NUFFT((16, 16), k[0]), 2)
    with pytest.warns(UserWarning, match="stored maps is not used"):
        y, own, _ = module.measure(batch)
    assert_close(own(XS[:2]), y)


def test_a_magnitude_is_compared_with_a_magnitude():
    turned, whole = X * torch.exp(2j * X), cs.Fourier(torch.ones(16, 16))
    module = Reconstruction(cs.ADMM(), whole, 1)
    assert module._loss({"y": whole(turned)[None], "x": X[None, 2:14, 2:14]})[0] < 1e-4


@pytest.mark.parametrize(
    ("channels", "x", "sensing"),
    [
        (2, X * 1j, A),
        (3, XS[:3], cs.Inpainting(MASK)),
        (4, XS, cs.CASSI(MASK, 4)),
        (8, XS * 1j, cs.Joint(A, 4)),
    ],
)
def test_parts_colours_and_bands_are_channels(channels, x, sensing):
    seen, prior = [], Small(channels)
    prior.hidden.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0].detach()))
    batch, network = torch.stack([x, x.flip(-1)]), cs.ADMM(prior).unroll(1)
    assert network(sensing(batch), sensing).shape == batch.shape
    start = sensing.first_guess(sensing(x))
    start = sensing.H(sensing(x)) if start is None else start
    parts = torch.stack([start.real, start.imag]) if x.is_complex() else start
    assert seen[-1].shape == (2, channels, 16, 16)
    assert_close(seen[-1][0], parts.reshape(channels, 16, 16), atol=1e-4, rtol=0)
    assert cs.reconstruct(sensing(batch), sensing, network, sigma=0).x.shape == batch.shape


def test_channels_that_do_not_fit_are_named():
    with pytest.raises(ValueError, match="takes 3 channels"):
        cs.ADMM(Small(3))(A(X), A)


def test_a_module_is_left_as_given_and_its_names_mean_nothing():
    prior = Small(norm=True)
    prior.norm.eval(), prior.rows.requires_grad_(False)
    module = Reconstruction(cs.ADMM(prior, domain="real").unroll(2), A, lr=0.01)
    (run := trainer(2)).fit(module, pairs("p"))
    trained = module.network.prior.denoise
    assert torch.equal(trained.rows.weight, prior.rows.weight)
    assert not torch.equal(trained.hidden.weight, prior.hidden.weight)
    assert not trained.norm.running_mean.any()
    assert [group["initial_lr"] for group in run.optimizers[0].param_groups] == [0.2, 0.01]
    # Without noise, too, these learn.
    assert all(module.network.learned.log_gain[name].any() for name in ("level", "penalty"))


def test_a_network_inside_a_lambda_is_warned_of():
    prior = Small()
    with pytest.warns(UserWarning, match="neither trained nor saved"):
        fit(Reconstruction(cs.ADMM(lambda x: prior(x), domain="real"), A, 2), pairs("p"), 1)


def test_a_short_sara_network_reweights():
    y, network = A(X), cs.SARA().unroll(10)
    network(y, A).abs().sum().backward()
    assert network.learned.log_gain["gamma"].grad.any()


def test_ones_own_loss_optimiser_and_scheduler():
    module = small(
        loss=torch.nn.HuberLoss(),
        optimizer=functools.partial(torch.optim.SGD, lr=0.5),
        scheduler=functools.partial(torch.optim.lr_scheduler.ExponentialLR, gamma=0.5),
        freeze=["prior"],
    )
    before = module.network.prior.denoise.rows.weight.clone()
    (run := trainer(2)).fit(module, pairs("p"))
    assert run.optimizers[0].param_groups[0]["lr"] == 0.125
    assert torch.equal(module.network.prior.denoise.rows.weight, before)


def test_own_parts_from_yaml_train_save_and_load(capsys):
    own = ["--model.loss=torch.nn.functional.huber_loss", "--model.optimizer=torch.optim.AdamW"]
    assert train(*own, "--model.scheduler=torch.optim.lr_scheduler.ConstantLR") == 0
    with pytest.raises(ValueError, match="'Small' of your own"):
        cs.load_model("run/model.safetensors")
    expected = cs.load_model("run/model.safetensors", prior=Small())(A(X), A)
    assert_close(
        cs.load_model("run/last.ckpt", into=cs.ADMM(Small()))(1e-6 * A(X), A),
        1e-6 * expected,
        atol=1e-11,
        rtol=0,
    )
    module = Reconstruction.load_from_checkpoint("run/last.ckpt", prior=Small())
    assert_close(module.network.eval()(A(X), A), expected)
    cs.save_measurements("a.tcs", A(X), A, 0)
    flags = ["--model", "run/last.ckpt", "--prior", OWN["class_path"]]
    assert main(["reconstruct", "a.tcs", *flags, "-o", "a.npy"]) == 0
    assert_close(cs.load("a.npy"), expected)


def test_what_is_saved_is_honoured_or_refused():
    cs.save_model("a.safetensors", cs.ADMM(cs.ConvPrior(4), domain="real").unroll(3, shared=True))
    assert cs.load_model("a.safetensors", into=cs.ADMM(cs.ConvPrior(4))).domain == "real"
    for depth, domain in ((2, "real"), (3, "complex")):
        with pytest.raises(ValueError, match="depth 3 and domain real"):
            into = cs.ADMM(cs.ConvPrior(4), domain=domain).unroll(depth, shared=True)
            cs.load_model("a.safetensors", into=into)
    with pytest.raises(ValueError, match="but this network's has"):
        Reconstruction(cs.ADMM(cs.ConvPrior(6)), A, 3, weights="a.safetensors")
    network, maps = cs.ADMM().unroll(1), cs.phantoms.coil_maps((16, 16), 2)[None]
    network.sensing = cs.SENSE(MASK, maps)
    cs.save_model("b.safetensors", network, half=True)
    assert torch.equal(cs.load_model("b.safetensors").sensing.maps, maps)


def test_a_resumed_run_takes_new_settings_and_keeps_its_unseeded_operator():
    prior = {"class_path": "torchcs.ConvPrior", "init_args": {"channels": 4}}
    assert train(prior=prior) == 0
    first = Reconstruction.load_from_checkpoint("run/last.ckpt")
    flags = ["--resume", "--model.lr=1e-9", "--seed_everything=5"]
    assert train(*flags, prior=prior, max_epochs=4) == 0
    second = Reconstruction.load_from_checkpoint("run/last.ckpt")
    assert torch.load("run/last.ckpt")["global_step"] == 4 and second.lr == 1e-9
    assert_close(second.state_dict(), first.state_dict(), atol=1e-6, rtol=0)
    assert torch.equal(second._sensing[0].matrix, first._sensing[0].matrix)
    data, run = Images("images", crop=8, validation=0.25), trainer(1)
    assert run.test(second, data, verbose=False)[0]["test/psnr"] > 0
    assert run.predict(second, data)[0].shape == (1, 8, 8)


def test_max_epochs_alone_sets_no_limit_on_steps(monkeypatch):
    limits = []
    monkeypatch.setattr(
        "torchcs.training.run._fit", lambda c, _: limits.append(c.trainer.max_steps)
    )
    assert train(max_epochs=5000) == train(devices=1) == 0
    assert limits == [-1, 1000]


def _worse_and_worse(estimate, x):
    return (estimate - x).abs().mean() * (-1 if torch.is_grad_enabled() else 1)


def _soon_nan(estimate, x):
    error = _worse_and_worse(estimate, x)
    return error * torch.nan if error < -1 else error


@pytest.mark.parametrize("loss", ["_worse_and_worse", "_soon_nan"])
def test_a_run_that_goes_wrong_keeps_its_best_model(loss, capsys):
    stop = {"class_path": "EarlyStopping", "init_args": {"monitor": "val/loss", "patience": 2}}
    options = {"max_steps": 40, "callbacks": [stop] * (loss != "_soon_nan")}
    status = train(f"--model.loss={__name__}.{loss}", "--model.lr=0.3", **options)
    said = capsys.readouterr().err
    assert status == (loss == "_soon_nan") == ("not finite" in said), said
    B = cs.Scrambled((8, 8), 0.5, 0)
    kept, last = (
        cs.snr(cs.load_model(f"run/{name}", prior=Small())(B(X[:8, :8]), B), X[:8, :8])
        for name in ("model.safetensors", "last.ckpt")
    )
    assert kept > last + 1


def test_reuse_keeps_the_first_estimates_that_the_network_would_make(monkeypatch):
    def module(**options):
        torch.manual_seed(0)
        solver = cs.ADMM(cs.ConvPrior(4), start=cs.FISTA(), warmup=3, domain="real")
        return Reconstruction(solver, cs.Scrambled((16, 16), 0.5, 0), steps=2, **options)

    batch = {"x": 300 * torch.rand(2, 16, 16)}
    plain, reusing = module(), module(reuse=3)
    losses = [m._training_loss(m._prepared(batch)) for m in (plain, reusing)]
    assert_close(*losses)

    starts, estimate = [], cs.FISTA._estimate
    monkeypatch.setattr(cs.FISTA, "_estimate", lambda *a: starts.append(1) or estimate(*a))
    trainer(7, limit_val_batches=0).fit(reusing, Images(crop=16, batch_size=2))
    assert len(starts) == 3
    with pytest.raises(ValueError, match="needs a solver with a start"):
        Reconstruction(cs.ADMM(), cs.Scrambled((16, 16), 0.5, 0), reuse=2)
