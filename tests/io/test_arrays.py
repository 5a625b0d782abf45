"""Ordinary files are read as their makers meant; broken ones give one line."""

import io
import shutil
import struct
import subprocess
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
import torch
from astropy.io import fits
from PIL import Image
from torch.testing import assert_close

import torchcs as cs
from tests.catalog import noise, real

DEEP = np.array([[0, 255], [256, 65535]], np.uint16)
MATRIX = torch.tensor([[1.5, -2.0, 3e-3], [4.0, 5.25, 6.0]], dtype=torch.float64)
ARRAYS = [".npy", ".npz", ".mat", ".h5", ".cfl", ".nii", ".nii.gz", ".fits", ".csv", ".txt"]
PICTURES = [".png", ".jpg", ".bmp", ".tif"]


@pytest.mark.parametrize("name", ["a.png", "a.tif", "A.TIF"])
def test_sixteen_bits_stay_distinct_and_saving_clips(name):
    Image.fromarray(DEEP).save(name)
    assert_close(cs.load(name), torch.from_numpy(DEEP / 65535).float(), rtol=0, atol=1e-7)
    cs.save(name, torch.tensor([[-0.1, 1.1], [255 / 65535, 256 / 65535]]))
    assert np.array(Image.open(name)).tolist() == [[0, 65535], [255, 256]]


def test_sixteen_bit_colour():
    pixels = np.stack([DEEP, DEEP.T, DEEP[::-1]], -1)

    def chunk(content):
        return (
            struct.pack(">I", len(content) - 4) + content + struct.pack(">I", zlib.crc32(content))
        )

    rows = zlib.compress(b"".join(b"\0" + row.astype(">u2").tobytes() for row in pixels))
    chunks = b"IHDR" + struct.pack(">IIBBBBB", 2, 2, 16, 2, 0, 0, 0), b"IDAT" + rows, b"IEND"
    Path("a.png").write_bytes(b"\x89PNG\r\n\x1a\n" + b"".join(map(chunk, chunks)))
    tifffile.imwrite("a.tif", pixels, photometric="rgb")
    for name in ("a.png", "a.tif"):
        assert (cs.load(name) * 65535).round().movedim(0, -1).tolist() == pixels.tolist()


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_pictures_are_what_a_viewer_shows(name):
    palette = Image.fromarray(np.array([[0, 1]], np.uint8)).convert("P")
    palette.putpalette([255, 255, 255, 51, 51, 51])
    palette.save(name)
    assert_close(cs.load(name), torch.tensor([[1.0, 0.2]]))
    Image.fromarray(np.array([[[255, 0, 0, 255], [0, 0, 0, 0]]], np.uint8)).save(name)
    assert cs.load(name).tolist() == [[[1, 1]], [[0, 1]], [[0, 1]]]
    exif = Image.Exif()
    exif[0x0112] = 6  # turn a quarter clockwise
    Image.fromarray(np.array([[0, 51, 102], [153, 204, 255]], np.uint8)).save(name, exif=exif)
    assert_close(cs.load(name), torch.tensor([[0.6, 0.0], [0.8, 0.2], [1.0, 0.4]]))


def test_stacks_and_folders_of_bands():
    cube = torch.rand(11, 5, 4)
    cs.save("stack.tif", cube)
    for band, image in enumerate(cube):
        cs.save(f"bands/band{band}.png", image)
    Path("bands/readme.txt").write_text("eleven bands")
    pages = [Image.fromarray(image.numpy()) for image in cube]
    pages[0].save("lzw.tif", save_all=True, append_images=pages[1:], compression="tiff_lzw")
    for name in ("stack.tif", "bands", "lzw.tif"):
        assert_close(cs.load(name), cube, rtol=0, atol=1e-5)


@pytest.mark.parametrize("ending", ARRAYS)
def test_round_trip(ending):
    for x in (MATRIX, noise(2, 3))[: 1 if ending == ".fits" else 2]:
        cs.save("a" + ending, x)
        assert_close(
            cs.load("a" + ending).cdouble(), x.cdouble(), rtol=1e-7 * (ending == ".cfl"), atol=0
        )
    assert not list(Path().glob(".*"))


def test_matlab_5_with_a_stray_byte_and_structs():
    x = noise(4, 3)
    scipy.io.savemat(
        "a.mat", {"scan": {"inner": {"k": x.numpy()}, "note": "text"}}, do_compression=True
    )
    Path("a.mat").write_bytes(Path("a.mat").read_bytes() + b"\n")
    for key in (None, "scan/inner/k", "scan.inner.k"):
        assert_close(cs.load("a.mat", key), x)


def test_matlab_73_has_matlabs_axes_and_plain_hdf5_its_own():
    values = np.arange(1.0, 25).reshape(3, 1, 4, 2, order="F")
    pairs = np.rec.fromarrays([values.T, -values.T], names="real,imag")
    for name, block in (("a.mat", 512), ("a.h5", 0)):
        with h5py.File(name, "w", userblock_size=block) as file:
            file["s/z"] = pairs
    assert_close(cs.load("a.mat", "s/z").numpy(), values * (1 - 1j))
    assert cs.load("a.h5").shape == (2, 4, 1, 3)


def test_public_files(data):
    assert cs.load(data / "images/Brain_low_res.mat", "map_ref").shape == (224, 168)
    assert cs.load(data / "formats/testfile14.mat").permute(3, 2, 1, 0).flatten().tolist() == list(
        range(1, 25)
    )
    assert cs.load(data / "formats/testhdf5_7.4_GLNX86.mat").shape == (1, 9)
    assert (
        cs.load(data / "images/M31.fits").shape
        == cs.load(data / "set11/Parrots.tif").shape
        == (256, 256)
    )


def test_bart_layout():
    Path("a.hdr").write_text("# Dimensions\n2 3 1 1 \n# Command\nbart\n")
    np.arange(6, dtype=np.complex64).tofile("a.cfl")
    assert cs.load("a.cfl").real.tolist() == [[0, 2, 4], [1, 3, 5]]


@pytest.mark.skipif(not shutil.which("bart"), reason="needs BART")
def test_bart_reads_ours_and_we_read_its():
    x = noise(4, 6, 2, dtype=torch.complex64)
    cs.save("ours.cfl", x)
    subprocess.run(["bart", "fft", "-u", "3", "ours", "theirs"], check=True)
    assert_close(cs.load("theirs.cfl"), cs.Fourier(torch.ones(4, 6))(x.movedim(2, 0)).movedim(0, 2))


def test_byte_order_memory_order_and_unit_axes():
    np.save("a.npy", np.asfortranarray(MATRIX.numpy().astype(">f8")))
    fits.PrimaryHDU(MATRIX.numpy()[None, None]).writeto("a.fits")
    assert torch.equal(cs.load("a.npy"), MATRIX) and torch.equal(cs.load("a.fits"), MATRIX)


@pytest.mark.parametrize(
    "content",
    [
        "\ufeff1.5,-2,3e-3\r\n4,5.25,6\r\n".encode(),
        "1,5;-2;0,003\n4;5,25;6".encode("utf-16"),
        "Größen\n\na,b,c\n1.5, -2, 3e-3,\n,,\n4, 5.25, 6,\n".encode("cp1252"),
        b'# note\n"1,5","-2","3e-3"\r"4","5,25","6"',
        b"  1.5   -2 .003\n4 5.25 6 # last\n",
        "x1\tx2\tx3\n1.5\t\u22122\t0.003\n4\t5.25\t6\n".encode(),
    ],
)
def test_text_matrices(content):
    Path("a.csv").write_bytes(content)
    assert torch.equal(cs.load("a.csv"), MATRIX)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n3", "line 2 has 1 values"),
        ("1,2\n3,x", "line 2, column 2: 'x'"),
        ("x,2\n3,4", "line 1, column 1: 'x'"),
        ("a,b\n#DIV/0!,2\n3,4", "line 2, column 1: '#DIV/0!'"),
        ("1,,2\n3,4,5", "line 1, column 2"),
        ("1,234;5\n6;7", "decimals or thousands"),
        ("a,b\n", "no numbers"),
    ],
)
def test_unclear_text_is_explained(content, message):
    Path("a.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        cs.load("a.csv")


def test_several_arrays_need_a_key():
    np.savez("a.npz", mask=np.ones(2), kspace=np.zeros(2))
    for key in (None, "other"):
        with pytest.raises(ValueError, match="mask, kspace"):
            cs.load("a.npz", key)


@pytest.mark.parametrize("ending", ARRAYS[:-2] + PICTURES)
@pytest.mark.parametrize(
    "damage", [lambda b: b[: len(b) // 2], lambda b: b"", lambda b: b"%!PS-Adobe" * 30]
)
def test_broken_files_give_one_line(ending, damage):
    path = Path("broken" + ending)
    cs.save(path, real(40, 40).abs() / 3)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=rf"^broken\{ending}: [^\n]+$"):
        cs.load(path)


def test_a_terabyte_is_refused_from_the_header():
    Path("a.hdr").write_text("# Dimensions\n1000000 1000000\n")
    Path("a.cfl").write_bytes(b"\0" * 8)
    with open("a.npy", "wb") as stream:
        np.lib.format.write_array_header_1_0(
            stream, {"descr": "<f8", "fortran_order": False, "shape": (10**6,) * 2}
        )
    with h5py.File("a.h5", "w") as file:
        file.create_dataset("x", (10**6, 10**6), "f4", chunks=(10, 10))
    for name in ("a.cfl", "a.npy", "a.h5"):
        with pytest.raises(ValueError, match=r"GB.*stream it"):
            cs.load(name)


def test_pickles_are_refused():
    np.save("a.npy", np.array([io.StringIO], object))
    with pytest.raises(ValueError, match="would run code"):
        cs.load("a.npy")


def test_a_failed_save_keeps_the_old_file():
    cs.save("a.png", torch.ones(2, 2))
    with pytest.raises(ValueError, match="NaN"):
        cs.save("a.png", torch.full((2, 2), torch.nan))
    assert cs.load("a.png").all() and [path.name for path in Path().iterdir()] == ["a.png"]
