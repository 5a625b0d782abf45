"""What scanners and their users do to k-space, and the right image for each."""

import functools
import math
import shutil
import subprocess
import weakref

import h5py
import pytest
import torch

import torchcs as cs
from experiments import scans
from torchcs.cli import main
from torchcs.instruments import MRI
from torchcs.operators.sensing.fourier import fft

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
needs_bart = pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
X = cs.phantoms.mri_slice()[::4, ::4][4:60, 8:56]
MAPS = cs.phantoms.coil_maps(X.shape, 6)
LINES = scans.regular(X.shape, 2, 16)
FULL = cs.simulate(cs.SENSE(torch.ones_like(X), MAPS), X, isnr=40, seed=0)[0]
Y = FULL * LINES
FRAMES = torch.stack([X * (1 + 0.3 * t * cs.phantoms.shepp_logan(56)[:, 4:52]) for t in range(4)])


def image(y, **options):
    return cs.reconstruct(y, MRI(**options)).x


def score(x, truth=X):
    assert x.shape == truth.shape
    return float(cs.snr(x.abs(), truth, ndim=truth.ndim))


@functools.cache
def plain():
    return image(Y).abs()


def told(result, words):
    return any(words in note for note in result.notes)


def bart(*lines):
    for line in lines:
        subprocess.run(["bart", *line.split()], check=True, capture_output=True)


def frame_masks(count=4, ratio=0.3):
    return torch.stack([cs.masks.cartesian(X.shape, ratio, t, center=4) for t in range(count)])


def test_a_fully_sampled_scan_takes_a_few_steps():
    result = cs.reconstruct(FULL, MRI())
    assert result.iterations <= 30 and result.converged and score(result.x) > 37


@pytest.mark.parametrize("solver", ["fista", "sara"])
def test_wrong_maps_are_never_fitted(solver):
    options = MRI(maps=MAPS.roll(2, -1))
    first = cs.reconstruct(Y, options, solver)
    longer = cs.instruments.solvers.named(solver, cs.Identity())
    longer.max_iter, longer.tol = 10 * int(first.iterations), 0
    assert score(first.x) > score(scans.combined(Y))
    assert score(cs.reconstruct(Y, options, longer).x) > score(first.x) - 0.2


@pytest.mark.parametrize("scanned", [False, True])
def test_coloured_noise_is_whitened_and_the_shading_restored(scanned):
    levels = torch.tensor([5.0, 1, 1, 1, 1, 1])
    colour = torch.linalg.cholesky(levels[:, None] * (0.3 + 0.7 * torch.eye(6)) * levels).cfloat()
    noise = 0.01 * colour @ torch.randn(6, 2 * X.numel(), dtype=torch.cfloat)
    y = (FULL + noise[:, : X.numel()].view_as(FULL)) * LINES
    whitened = image(y, noise=noise[:, X.numel() :].T if scanned else None)
    assert score(whitened) > score(image(y, noise=torch.eye(6).repeat(1, 4))) + 1.5


def test_compression_keeps_the_scale():
    y, _ = cs.simulate(cs.SENSE(LINES, cs.phantoms.coil_maps(X.shape, 32)), X, isnr=30, seed=0)
    assert score(image(y)) > score(image(y, coils=32)) - 1


def test_noisy_coils_are_still_coils():
    y, _ = cs.simulate(cs.SENSE(LINES, cs.phantoms.coil_maps(X.shape, 12)), X, isnr=3, seed=0)
    assert score(image(y)) > score(scans.combined(y)) + 3


def test_scans_that_cannot_come_out_right_warn():
    with pytest.warns(UserWarning, match="neighbouring lines.*`maps`"):
        image(FULL * scans.regular(X.shape, 2, 0))
    with pytest.warns(UserWarning, match="`trajectory`"):
        cs.reconstruct(cs.NUFFT((32, 32), SPOKES)(SQUARE), MRI(), sigma=0.1)


def test_slices_on_barts_third_dimension():
    cs.save("k.cfl", torch.stack([Y, 2 * Y, Y]).permute(2, 3, 0, 1))
    cs.save("x.cfl", cs.reconstruct("k.cfl", MRI(ndim=2)))
    assert score(cs.load("x.cfl")[..., 1], 2 * plain()) > 45


def test_many_coils_are_compressed():
    result = cs.reconstruct(cs.SENSE(LINES, cs.phantoms.coil_maps(X.shape, 20))(X), MRI())
    assert told(result, "20 coils compressed to 12") and score(result.x) > 28


def folded():
    coils = fft(FULL, 2, inverse=True)
    inside = coils[..., 8:40].clone()
    inside[..., :8] += coils[..., 40:]
    inside[..., -8:] += coils[..., :8]
    return fft(inside, 2) * scans.regular((56, 32), 2, 16), inside.norm(dim=0)


def test_a_fold_gets_a_second_set_of_maps():
    y, truth = folded()
    result = cs.reconstruct(y, MRI())
    assert told(result, "2 sets") and score(result.x, truth) > score(image(y, sets=1), truth) + 3
    given = cs.calibration.espirit(y, sets=2)
    assert score(image(y, maps=given), truth) > score(image(y, maps=given[0]), truth) + 3


def test_a_slice_of_noise_does_not_give_its_stack_a_second_set():
    noise = 0.01 * torch.randn(Y.shape, dtype=Y.dtype, generator=torch.Generator().manual_seed(0))
    result = cs.reconstruct(torch.stack([Y, noise * LINES]), MRI(coil_axis=1))
    assert not told(result, "2 sets")
    assert score(result.x[0], image(Y).abs()) > 60


def test_what_was_read_is_freed_before_the_solve(monkeypatch):
    cs.save("y.npy", Y)
    read, alive = [], []
    monkeypatch.setattr(
        "torchcs.io.recording._to_compute_with", lambda x: read.append(weakref.ref(x)) or x
    )
    solver = cs.FISTA(max_iter=1, tol=0)
    solve = solver.solve
    solver.solve = lambda *a, **o: alive.extend(r() is not None for r in read) or solve(*a, **o)
    cs.reconstruct("y.npy", MRI(), solver)
    assert alive and not any(alive)


def test_maps_without_a_calibration_region():
    mask = cs.masks.cartesian(X.shape, 0.45, 1, center=3, power=1)
    result = cs.reconstruct(FULL * mask, MRI())
    assert told(result, "joint fit") and score(result.x) > score(scans.combined(FULL * mask)) + 8


@pytest.mark.parametrize("order", [(0, 2, 3, 1), (1, 0, 2, 3), (2, 3, 1, 0), (3, 2, 0, 1)])
@pytest.mark.parametrize("said", [False, True])
def test_any_order_of_axes(order, said):
    y = torch.stack([Y, 2 * Y, 3 * Y]).permute(order)
    kept = [axis - (axis > 0) for axis in order if axis != 1]
    expected = torch.stack([plain(), 2 * plain(), 3 * plain()]).permute(kept)
    assert score(image(y, coil_axis=order.index(1) if said else None), expected) > 40


def test_maps_and_masks_follow_the_order_of_the_data():
    expected = image(Y, maps=MAPS)
    assert cs.snr(expected, X) > 28  # the phase too
    for mask in (LINES, LINES[0], LINES[..., None].expand(-1, -1, 6)):
        found = image(FULL.movedim(0, -1), coil_axis=-1, maps=MAPS.movedim(0, -1), mask=mask)
        assert cs.snr(found, expected) > 60


def test_coils_are_told_from_slices_and_frames():
    with h5py.File("coils.h5", "w") as file:
        file["kspace"], file["csm"] = Y, MAPS
    result = cs.reconstruct("coils.h5", MRI())
    assert score(result.x, plain()) > 100 and told(result, "csm not used")
    slices = torch.stack([X, X.flip(0), X.roll(5, 1)])
    for masks in (frame_masks(3, 0.5), frame_masks(1, 0.5)):
        assert score(image(cs.Fourier(masks)(slices)), slices) > 15


@pytest.mark.parametrize("axis", [0, -1])
def test_real_and_imaginary_parts_on_an_axis(axis):
    assert score(image(torch.stack([Y.real, Y.imag], axis)), plain()) > 100


@pytest.mark.parametrize("centered", ["kspace", "image", "neither"])
def test_origins_in_the_corner(centered):
    y = torch.fft.fftshift(torch.fft.fft2(fft(Y, 2, inverse=True), norm="ortho"), (1, 2))
    y = Y if centered == "image" else y
    y = y if centered == "kspace" else torch.fft.ifftshift(y, (1, 2))
    y[y.abs() < 1e-5] = 0
    result = cs.reconstruct(y, MRI())
    assert told(result, "`centered`") and score(result.x, plain()) > 40
    assert score(image(y, centered=centered), plain()) > 40


def test_a_peak_off_the_centre():
    assert score(image(Y.roll(6, -1)), plain()) > 40
    expected = X * torch.exp(2j * math.pi * 6 * (torch.arange(48) - 24) / 48)
    assert cs.snr(image(Y.roll(6, -1), maps=MAPS), expected) > 28


def test_partial_fourier_with_and_without_its_padding():
    x = cs.phantoms.mri_slice()[::2, ::2]
    y = fft(x * torch.exp(1j * torch.linspace(0, 2, 128)), 2)
    padded = y * (torch.arange(128) >= 48)
    best = score(image(padded), x)
    assert best > score(fft(padded, 2, inverse=True), x) + 5
    assert score(image(y[:, 48:]), x) > best - 0.1
    assert score(image(y[:, :81], shape=(128, 128)), x) > best - 0.5


def test_zero_padding_only_interpolates():
    pad = functools.partial(torch.nn.functional.pad, pad=(24, 24))
    result = cs.reconstruct(pad(Y), MRI())
    assert told(result, "padded") and score(result.x, scans.combined(pad(FULL))) > 28


def oversampled(y):
    return fft(torch.nn.functional.pad(fft(y, 2, inverse=True), (0, 0, 28, 28)), 2)


def test_an_oversampled_readout_is_cropped():
    assert score(image(oversampled(FULL) * LINES[0], shape=X.shape), plain()) > 50


def test_a_fastmri_file_is_cropped_undersampled_and_scored(capsys):
    size = "<matrixSize><x>56</x><y>40</y><z>1</z></matrixSize>"
    header = f'<a xmlns="urn:x"><encoding><reconSpace>{size}</reconSpace></encoding></a>'
    with h5py.File("a.h5", "w") as file:
        file["kspace"], file["ismrmrd_header"] = 1e-5 * oversampled(FULL)[None], header
    assert score(image("a.h5"), 1e-5 * X[None, :, 4:44]) > 35
    with h5py.File("a.h5", "a") as file:
        file["reconstruction_rss"] = 1e-5 * X[None, :, 4:44]
    line = "reconstruct a.h5 --sensing mri --ratio 0.3 --reference a.h5:reconstruction_rss -o a.npy"
    assert main(line.split()) == 0 and "SNR" in capsys.readouterr().out
    assert 20 < score(cs.load("a.npy"), 1e-5 * X[None, :, 4:44]) < 33


def test_a_mask_that_misses_dc_warns():
    mask = torch.ones_like(X).index_put((torch.tensor(28), torch.tensor(24)), torch.tensor(0.0))
    with pytest.warns(UserWarning, match="DC"):
        cs.reconstruct(fft(X, 2), MRI(mask=mask), sigma=0.01)


@pytest.mark.parametrize("coils", [False, True])
def test_frames_gain_from_each_other(coils):
    A = cs.SENSE(frame_masks(4, 0.2), MAPS) if coils else cs.Fourier(frame_masks())
    y, _ = cs.simulate(A, FRAMES, isnr=40, seed=0)
    together = image(y.movedim(0, -1), time_axis=-1).movedim(-1, 0)
    assert score(together, FRAMES) > score(image(y), FRAMES) + 2


def test_a_series_taken_for_a_volume_warns():
    with pytest.warns(UserWarning, match="masks differ.*`time_axis`"):
        cs.reconstruct(cs.Fourier(frame_masks())(FRAMES), MRI(ndim=3), sigma=0.1)


@pytest.mark.parametrize("readout", [0, 2])
def test_a_volume_is_split_along_its_readout(readout):
    x = (X[::2, ::2] * torch.hann_window(12)[:, None, None].add(0.3)).movedim(0, readout)
    mask = cs.masks.variable_density((28, 24), 0.6, 0, center=14).unsqueeze(readout)
    A = cs.SENSE(mask.expand(x.shape), cs.phantoms.coil_maps(x.shape, 4), 3)
    result = cs.reconstruct(A(x), MRI())
    assert result.converged.shape == (12,) and score(result.x, x) > score(A.H(A(x)), x) + 3


def test_an_odd_slice_spoils_no_other(capsys):
    noise = 0.01 * torch.randn_like(Y) * LINES
    stack = torch.stack([Y, noise, 0 * Y, Y * math.nan, Y])
    with pytest.warns(UserWarning, match="NaN.*items 3"):
        found = image(stack)
    assert score(found[0], plain()) > 45 and found[1].abs().max() < 0.05 and not found[2:4].any()
    cs.save("stack.npy", stack)
    assert main(["reconstruct", "stack.npy", "--sensing", "mri", "-o", "out.npy"]) == 1
    assert capsys.readouterr().err.count("\n") == 1 and torch.equal(cs.load("out.npy"), found)


def test_a_long_stack_is_sliced_only_along_its_batch():
    stack = torch.stack([Y, 2 * Y, 3 * Y])
    expected = torch.stack([plain(), 2 * plain(), 3 * plain()])
    for name, y in {"first": stack, "last": stack.permute(2, 3, 1, 0)}.items():
        cs.save(f"in/{name}.npy", y)
    assert not cs.reconstruct_files(None, "in", "out", MRI(), batch_size=2).failed
    assert score(cs.load("out/first.npy"), expected) > 45
    assert score(cs.load("out/last.npy"), expected.movedim(0, -1)) > 45


SQUARE = cs.phantoms.mri_slice()[::8, ::8]
SPOKES = cs.masks.radial_trajectory(48, 24)


def off_grid(y, k, **options):
    return cs.reconstruct(y, MRI(trajectory=k, **{"shape": (32, 32)} | options), sigma=0.01)


@pytest.mark.parametrize("factor", [1.00004, 2, 2 * math.pi, 32])
def test_trajectories_in_any_unit(factor):
    y = cs.NUFFT((32, 32), SPOKES)(SQUARE)
    found = off_grid(y.T, factor * SPOKES.permute(2, 1, 0)[[0, 1]])
    assert cs.snr(found.x, off_grid(y, SPOKES).x) > 45
    assert told(found, "`trajectory_units`") == (factor > 1.1)


def test_trajectories_that_cannot_be_right():
    y = cs.NUFFT((32, 32), SPOKES)(SQUARE)
    with pytest.warns(UserWarning, match="twice"):
        off_grid(y, SPOKES / 32)
    with pytest.raises(ValueError, match="moves along 3 axes"):
        off_grid(y, torch.cat([SPOKES, SPOKES[..., :1]], -1))
    with pytest.raises(ValueError, match="`trajectory_units`"):
        off_grid(y, 256 * SPOKES)


@pytest.mark.parametrize("coils", [0, 3])
@pytest.mark.parametrize("flat", [False, True])
def test_a_trajectory_for_each_frame(coils, flat):
    k = cs.masks.radial_trajectory(48, 36).unflatten(0, (12, 3)).transpose(0, 1)
    k = k.flatten(1, 2) if flat else k
    x = torch.stack([SQUARE, 1.1 * SQUARE, 1.2 * SQUARE])
    maps = cs.phantoms.coil_maps((32, 32), coils) if coils else None
    y = torch.stack([cs.NUFFT((32, 32), own, maps)(frame) for own, frame in zip(k, x)])
    apart = score(off_grid(y, k).x, x)
    assert apart > 13 and score(off_grid(y, k, time_axis=0).x, x) > apart + 1


@needs_bart
def test_barts_dimensions_are_kept():
    y, truth = folded()
    cs.save("k.cfl", y.movedim(0, -1)[None])
    bart("ecalib k maps", "pics -S -l1 -r0.002 k maps both", "rss 16 both theirs")
    assert main("reconstruct k.cfl --sensing mri --maps maps.cfl -o ours.cfl".split()) == 0  # noqa: SIM905
    bart("nrmse theirs ours")
    ours, theirs = (scans.score(cs.load(f"{name}.cfl")[0], truth) for name in ("ours", "theirs"))
    assert ours > theirs

    cs.save("frames.cfl", fft(FRAMES, 2).movedim(0, -1).reshape(1, 56, 48, *[1] * 7, 4))
    cs.save("pattern.cfl", frame_masks(1, 0.5))
    cs.save("truth.cfl", FRAMES.movedim(0, -1).reshape(1, 56, 48, *[1] * 7, 4))
    cs.save("ours.cfl", cs.reconstruct("frames.cfl", MRI(mask="pattern.cfl")))
    bart("nrmse -t 0.15 truth ours")


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"mask": LINES[:, :40]}, "`mask` has shape"),
        (Y, {"mask": ~LINES}, "keeps none"),
        (Y, {"maps": MAPS[:, :50]}, "`maps` has shape"),
        (Y, {"coil_axis": 3}, "`coil_axis` must be"),
        (Y, {"coil_axis": 0, "time_axis": 0}, "two meanings"),
        (Y, {"noise": torch.ones(5, 100)}, "`noise` has shape"),
        (Y, {"shape": (4, 4, 4)}, "`shape` is"),
        (Y, {"sets": 3}, "`sets` must be"),
        (Y, {"trajectory": SPOKES, "shape": (32, 32)}, "`trajectory` has"),
        (Y * math.nan, {}, "finite"),
        (0 * Y, {}, "empty"),
        (Y[0, 0], {}, "too few axes"),
    ],
)
def test_bad_input_names_its_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        image(y, **options)


@pytest.mark.parametrize(("name", "least"), [("brain", 25.7), ("heart", 20.04), ("folded", 29.34)])
def test_real_scans_are_past_tuned_bart(data, name, least):
    full, mask = scans.scan(data, name)
    assert scans.score(image(full * mask), scans.combined(full)) > least


def test_the_real_heart_without_a_calibration_region(data):
    path = data / "mri/heart_10coil.h5"
    truth = scans.combined(cs.load(path, "kspace"))
    assert scans.score(image(path, mask=f"{path}:mask_R4"), truth) > 24


def test_fastmri_slices_of_one_coil_are_never_a_volume():
    import h5py

    x = cs.phantoms.shepp_logan(32) * torch.tensor([0.01, 0.05, 1, 0.05, 0.01])[:, None, None]
    with h5py.File("scan.h5", "w") as file:
        file["kspace"], file["reconstruction_esc"] = cs.Fourier(torch.ones(32, 32))(x), x
    assert cs.snr(cs.reconstruct("scan.h5", MRI(), sigma=0).x.abs(), x).min() > 30


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("coils", [None, 4])
def test_the_shipped_network_beats_sara(coils):
    x, lines = cs.phantoms.mri_slice()[::4, ::4], cs.masks.cartesian((64, 64), 0.45, 0, center=16)
    y, _ = cs.simulate(MRI(mask=lines, coils=coils).operator(x.shape), x, isnr=30, seed=0)
    ours, sara = (cs.reconstruct(y, MRI(), s).x.abs() for s in (cs.pretrained("mri"), "sara"))
    assert cs.snr(ours, x) > cs.snr(sara, x) + 0.5
