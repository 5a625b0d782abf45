"""What the commands show before and after a solve: `info`, `--preview` and the demo."""

import re
from pathlib import Path

import pytest
import torch

import torchcs as cs
from tests.instruments import test_radio, test_raw_files
from tests.instruments.cases import CASES, HEAD, measured, solved
from torchcs.cli import main


@pytest.fixture
def panels(monkeypatch):
    """What was last drawn, by title."""
    drawn, compare = {}, cs.plot.compare

    def keep(images, *options, **more):
        drawn.clear()
        drawn.update(images)
        return compare(images, *options, **more)

    monkeypatch.setattr(cs.plot, "compare", keep)
    return drawn


@pytest.mark.parametrize("name", CASES)
def test_info_says_what_the_reconstruction_does(name, capsys):
    cs.save("y.npy", measured(name))
    assert main(["info", "y.npy", *CASES[name].flags()]) == 0
    printed, result = capsys.readouterr().out, solved(name)
    assert f"image: {' x '.join(map(str, result.x.shape))}\n" in printed
    assert printed.count("note: ") == len(result.notes)


def test_info_knows_the_instrument_of_a_raw_file(capsys):
    test_raw_files.write(test_raw_files.lines(), name="a.h5")
    test_radio.write("b.uvfits")
    assert main(["info", "."]) == 0
    wanted = r"ISMRMRD.*--sensing mri.*SENSE.*UVFITS.*--sensing radio.*weighted NUFFT"
    assert re.search(wanted, capsys.readouterr().out, re.S)


def test_info_refuses_what_the_reconstruction_would(capsys):
    cs.save("y.npy", torch.ones(5, 7))
    assert main(["info", "y.npy", "--sensing", "radon", "--angles", "9"]) == 1
    assert "--angles" in capsys.readouterr().err


def test_info_on_a_model(capsys):
    cs.save_model("a.safetensors", cs.ADMM(cs.ConvPrior(4), domain="real").unroll(3))
    assert main(["info", "a.safetensors"]) == 0
    assert re.search("ADMM, 3 steps.*prior: ConvPrior.*real", capsys.readouterr().out, re.S)


def test_a_preview_shows_the_guess_the_result_and_the_error(panels):
    cs.save("y.npy", 1e-6 * measured("radon"))
    cs.save("x.npy", 1e-6 * HEAD)
    line = "reconstruct y.npy --sensing radon -o a.npy --reference x.npy --preview a.png"
    assert main(line.split()) == 0 and cs.load("a.png").shape[-1] > 3 * cs.load("a.png").shape[-2]
    (guess, result, reference, error), title = panels.values(), [*panels][-1]
    assert cs.snr(reference, HEAD) > 60
    assert 0 < cs.snr(guess, HEAD) < cs.snr(result, HEAD) - 3
    gain = int(title.removeprefix("error x "))
    assert torch.allclose(error, gain * (result - reference).abs())


def test_a_stack_gets_a_contact_sheet_in_its_order(panels):
    heads = torch.linspace(0.5, 1, 15)[:, None, None] * HEAD
    cs.save("y.npy", CASES["one coil"].operator()(heads))
    line = "reconstruct y.npy --sensing mri --coils 1 --sigma 0.01 -o a.npy --preview a.png"
    assert main([*line.split(), "--batch-size", "4"]) == 0
    for kind in ("first guess", "result"):
        levels = [float(panels[f"{kind} [{item}]"].mean()) for item in range(0, 15, 2)]
        assert levels == sorted(levels) and levels[-1] / levels[0] == pytest.approx(2, rel=0.1)


def test_a_folder_gets_a_preview_for_each_file(panels):
    for name in "ab":
        cs.save(f"scans/{name}.npy", measured("video"))
    line = "reconstruct scans -o images --preview previews --max-iter 5"
    assert main([*line.split(), *CASES["video"].flags()]) == 0
    assert sorted(path.name for path in Path("previews").iterdir()) == ["a.png", "b.png"]
    assert "first guess [2]" in panels


def test_the_demo_shows_a_scan(capsys):
    assert main(["demo"]) == 0
    photograph_back, photograph, scan_back, scan = map(
        float, re.findall(r"(\S+) dB", capsys.readouterr().out)
    )
    assert photograph > photograph_back + 20 and scan > scan_back + 6


def coil_scan(count):
    """`(count, coils, H, W)`, and its images."""
    x = torch.linspace(0.6, 1, count)[:, None, None] * HEAD[:, 2:-2]
    return cs.SENSE(torch.ones(32, 28), cs.phantoms.coil_maps((32, 28), 4))(x), x


def test_slices_on_the_last_axis_are_shown_and_paged_as_images(panels, capsys):
    y, x = coil_scan(3)
    cs.save("y.npy", y.permute(2, 3, 0, 1))
    cs.save("x.npy", x.movedim(0, -1))
    line = "reconstruct y.npy --sensing mri -o a.tif --reference x.npy --preview a.png"
    assert main(line.split()) == 0
    assert cs.snr(cs.load("a.tif"), x, ndim=3) > 20
    assert {panel.shape for panel in panels.values()} == {(32, 28)}


def test_barts_series_and_sets_are_shown_and_scored(panels, capsys):
    y, x = coil_scan(3)
    cs.save("y.cfl", y.permute(2, 3, 1, 0).reshape(32, 28, 1, 4, *[1] * 6, 3))
    sets = torch.stack([0.6 * x, 0.8j * x]).permute(2, 3, 0, 1)
    cs.save("x.cfl", sets.reshape(32, 28, 1, 1, 2, *[1] * 5, 3))
    line = "reconstruct y.cfl --sensing mri -o a.cfl --reference x.cfl --preview a.png"
    assert main(line.split()) == 0
    assert float(re.findall(r"\bSNR (\S+)", capsys.readouterr().out)[0]) > 20
    assert len(panels) == 12 and {panel.shape for panel in panels.values()} == {(32, 28)}


@pytest.mark.parametrize("output", ["a.fits", "a.png"])
def test_a_preview_of_the_sky_has_north_up(output, panels):
    test_radio.write(source=(5, -3))
    line = "reconstruct a.uvfits --sensing radio --shape 32 32 --pixel-size 1arcsec --max-iter 20"
    assert main([*line.split(), "-o", output, "--preview", "b.png"]) == 0
    assert {int(panel.argmax()) // 32 for panel in panels.values()} == {31 - (16 - 3)}
