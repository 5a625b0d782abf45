"""Scanners' own files, written by the formats' own libraries."""

from pathlib import Path

import ismrmrd
import numpy as np
import pytest
import torch
import twixtools

import torchcs as cs
from experiments import scans
from tests.instruments.test_mri import FULL, LINES, SPOKES, SQUARE, X, oversampled, score, told
from torchcs.cli import main
from torchcs.instruments import MRI
from torchcs.operators.sensing.fourier import fft

KSPACE = oversampled(FULL)  # the readout is the first axis of X


def write(lines, kind="cartesian", more="", encoded=(112, 48, 1), image=(56, 48, 1), name="a.h5"):
    """`lines` are `(data, flags, counters)`."""

    def space(tag, size):
        xyz = "".join(f"<{axis}>{n}</{axis}>" for axis, n in zip("xyz", size))
        return (
            f"<{tag}><matrixSize>{xyz}</matrixSize><fieldOfView_mm>{xyz}</fieldOfView_mm></{tag}>"
        )

    encoding = space("encodedSpace", encoded) + space("reconSpace", image)
    encoding += f"<trajectory>{kind}</trajectory>{more}"
    with ismrmrd.Dataset(name) as file:
        file.write_xml_header(
            f'<ismrmrdHeader xmlns="http://www.ismrm.org/ISMRMRD"><encoding>{encoding}</encoding>'
            "</ismrmrdHeader>"
        )
        for data, flags, counters in lines:
            points = counters.pop("points", None)
            line = ismrmrd.Acquisition.from_array(data.numpy(), points)
            line.center_sample = counters.pop("centre", data.shape[1] // 2)
            line.position[2] = counters.pop("height", 0)
            for flag in flags:
                line.set_flag(getattr(ismrmrd, f"ACQ_IS_{flag}"))
            for counter, value in counters.items():
                setattr(line.idx, counter, value)
            file.append_acquisition(line)
    return name


def lines(kspace=KSPACE, which=None, flags=(), **counters):
    which = LINES[0].nonzero()[:, 0].tolist() if which is None else which
    return [(kspace[:, :, n], flags, {"kspace_encode_step_1": n, **counters}) for n in which]


def test_slices_averages_noise_and_navigators():
    error = 0.3 * torch.randn_like(KSPACE)
    content = [(torch.randn(6, 300, dtype=torch.cfloat), ["NOISE_MEASUREMENT"], {})]
    content += lines(9 * KSPACE, [24], ["NAVIGATION_DATA"])
    content += lines(KSPACE + error, height=5) + lines(KSPACE - error, average=1, height=5)
    content += lines(2 * KSPACE, slice=1, height=-5)
    result = cs.reconstruct(write(content), MRI())
    assert told(result, "noise scan") and score(result.x, torch.stack([2 * X.T, X.T])) > 28


@pytest.mark.parametrize("mode", ["embedded", "separate"])
def test_calibration_lines(mode):
    contrast = 1 if mode == "embedded" else 3j
    content = lines(which=range(0, 48, 2))
    content += lines(contrast * KSPACE, range(14, 34), ["PARALLEL_CALIBRATION"])
    more = f"<parallelImaging><calibrationMode>{mode}</calibrationMode></parallelImaging>"
    assert score(cs.reconstruct(write(content, more=more), MRI()).x, X.T) > 26


def test_repetitions_are_frames_and_give_the_maps_together():
    content = [line for t in range(3) for line in lines(which=range(t, 48, 3), repetition=t)]
    assert score(cs.reconstruct(write(content), MRI()).x, X.T.expand(3, -1, -1)) > 26


def test_an_asymmetric_echo_and_partial_fourier():
    content = lines(KSPACE[:, 24:], range(12, 48), centre=32)
    assert score(cs.reconstruct(write(content), MRI()).x, X.T) > 24


def test_a_volume():
    x = SQUARE * torch.hann_window(8).add(0.3)[:, None, None]
    y = fft(x, 3)[None]
    content = [
        line for z in range(8) for line in lines(y[:, z].mT, range(32), kspace_encode_step_2=z)
    ]
    name = write(content, encoded=(32, 32, 8), image=(32, 32, 6))
    assert score(cs.reconstruct(name, MRI(), sigma=1e-3).x, x[1:7]) > 35


def test_radial_with_its_trajectory():
    y = cs.NUFFT((32, 32), SPOKES)(SQUARE)
    content = [
        (spoke[None], (), {"points": 32 * k.flip(-1).numpy()}) for spoke, k in zip(y, SPOKES)
    ]
    name = write(content, "radial", encoded=(32, 32, 1), image=(32, 32, 1))
    assert score(cs.reconstruct(name, MRI(), sigma=0.01).x, SQUARE) > 18


@pytest.mark.parametrize(
    ("options", "flags", "name"),
    [
        ({"kind": "epi"}, (), "EPI"),
        ({}, ["REVERSE"], "EPI"),
        ({"kind": "spiral"}, (), "spiral scan without its trajectory"),
        ({"more": "<parallelImaging><multiband/></parallelImaging>"}, (), "multi-slice"),
        ({}, ["NOISE_MEASUREMENT"], "no image"),
    ],
)
def test_other_kinds_are_refused_by_name(options, flags, name):
    with pytest.raises(ValueError, match=f"a.h5: .*{name}"):
        cs.reconstruct(write(lines(flags=flags), **options), MRI())


def siemens(flag=None, settings="", kspace=KSPACE):
    """A VD file with one measurement."""
    text = f"### ASCCONV BEGIN ###\nsKSpace.lBaseResolution = 56\n{settings}\n### ASCCONV END ###\n"
    buffer = b"MeasYaps\0" + len(text).to_bytes(4, "little") + text.encode()
    header = (8 + len(buffer)).to_bytes(4, "little") + (1).to_bytes(4, "little") + buffer
    blocks = []
    for n in LINES[0].nonzero()[:, 0].tolist():
        block = twixtools.mdb.Mdb_local(kspace[:, :, n].contiguous().numpy())
        block.mdh.Counter.Lin, block.mdh.CenterLin = n, 24
        block.mdh.CenterCol = kspace.shape[1] // 2
        if flag:
            block.add_flag(flag)
        blocks.append(block)
    twixtools.write_twix([{"hdr_str": np.frombuffer(header, "S1"), "mdb": blocks}], "a.dat")
    return "a.dat"


def test_a_siemens_file():
    assert main(["reconstruct", siemens(), "--sensing", "mri", "-o", "a.npy"]) == 0
    assert score(cs.load("a.npy"), X.T) > 28
    Path("a.dat").write_bytes(Path("a.dat").read_bytes()[:-9000])
    with pytest.raises(ValueError, match=r"a\.dat: .*truncated"):
        cs.reconstruct("a.dat", MRI())


@pytest.mark.parametrize(
    ("flag", "settings", "name"),
    [
        ("REFLECT", "", "EPI"),
        (None, "sFastImaging.lEPIFactor = 64", "EPI"),
        (None, "sKSpace.ucTrajectory = 0x2", "radial"),
    ],
)
def test_other_siemens_kinds_are_refused_by_name(flag, settings, name):
    with pytest.raises(ValueError, match=f"a.dat: .*{name}"):
        cs.reconstruct(siemens(flag, settings), MRI())


def test_the_real_siemens_file_agrees_with_twixtools(data):
    array = twixtools.map_twix(str(data / "mri/gre.dat"), verbose=False)[-1]["image"]
    array.flags["remove_os"] = True
    coils = fft(torch.from_numpy(array[:].squeeze()).transpose(0, 1), 2, inverse=True)
    found = cs.reconstruct(data / "mri/gre.dat", MRI()).x
    # The scan is noisy, so the two are compared by their means over 8 x 8 pixels.
    ours, theirs = (
        torch.nn.functional.avg_pool2d(x[None], 8)[0] for x in (found.abs(), coils.norm(dim=0))
    )
    assert scans.score(ours, theirs * (theirs > 0.5 * theirs.max())) > 30
