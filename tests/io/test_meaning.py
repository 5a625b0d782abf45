"""Files keep their own meaning, by the word of each format's own library."""

import subprocess
import sys
import tracemalloc
from pathlib import Path

import h5py
import nibabel
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch
from PIL import Image

import torchcs as cs
from torchcs import _memory
from torchcs.cli import main
from torchcs.io.arrays import keys

X = cs.phantoms.shepp_logan(16)
SCIPYS = Path(scipy.io.matlab.__file__).parent / "tests" / "data"


def run(line):
    assert main(line.split()) == 0


def test_scores_of_the_command_do_not_depend_on_units(capsys):
    printed = []
    for unit, more in ((1, ""), (3e-4, ""), (0.5, "--peak 0.5")):
        cs.save("x.npy", unit * X)
        run("simulate x.npy --ratio 0.3 -o a.tcs")
        run(f"reconstruct a.tcs --solver tv --max-iter 5 --tol 0 -o a.png --reference x.npy {more}")
        printed.append(capsys.readouterr().out.rpartition(": ")[2])
    values = torch.tensor(
        [[float(part.split()[1]) for part in text.split(", ")] for text in printed]
    )
    assert (values - values[0]).abs().max() < 0.3


@pytest.mark.parametrize("count", [3, 16, 17])
def test_a_stack_is_written_as_pages_on_one_scale(count):
    levels = 500.0 * torch.arange(1, count + 1)[:, None, None]
    cs.save("y.npy", cs.Radon(X.shape, 20)(levels * X))
    run("reconstruct y.npy --sensing radon --max-iter 3 --tol 0 -o a.tif")
    with tifffile.TiffFile("a.tif") as file:
        pages = torch.from_numpy(np.stack([page.asarray() for page in file.pages]))
    assert pages.shape == (count, 16, 16) and cs.snr(pages / levels, pages[0] / 500).min() > 40


def test_a_folders_pictures_share_one_scale():
    A = cs.Inpainting(torch.ones_like(X))
    for names in (("a", "b"), ("c",)):  # the second run resumes
        for name in names:
            cs.save_measurements(f"in/{name}.tcs", {"a": 400, "b": 1000, "c": 100}[name] * X, A, 0)
        run("reconstruct in -o out --format png --solver tv --batch-size 1")
    peaks = [float(cs.load(f"out/{name}.png").max()) for name in "abc"]
    assert peaks == pytest.approx([0.4, 1, 0.1], abs=0.01)


@pytest.mark.parametrize("unit", [1e-6, 1.0, -300.0])
def test_a_float_tiff_keeps_its_values(unit):
    tifffile.imwrite("a.tif", values := (unit * torch.rand(5, 4)).numpy())
    cs.save("b.tif", cs.load("a.tif"))
    assert (tifffile.imread("b.tif") == values).all()


@pytest.mark.parametrize(("dtype", "mode"), [("i4", "I"), ("i2", "I;16"), ("u2", "I;16")])
def test_a_tiffs_type_has_one_scale_whatever_the_compression(dtype, mode):
    counts = np.full((4, 4), 945, dtype)
    tifffile.imwrite("plain.tif", counts)
    signed = {339: 2} if dtype == "i2" else {}
    Image.frombytes(mode, (4, 4), counts).save("lzw.tif", compression="tiff_lzw", tiffinfo=signed)
    for name in ("plain.tif", "lzw.tif"):
        assert float(cs.load(name).mean()) == pytest.approx(945 / np.iinfo(dtype).max)


@pytest.mark.parametrize("simulated", [False, True])
def test_a_nifti_volume_keeps_its_geometry_and_its_slices(simulated):
    volume = torch.stack([(1 + z) * X.roll(z, 0) + 0.1 for z in range(6)], -1)
    seen = torch.ones_like(volume) if simulated else torch.rand_like(volume) < 0.9
    affine = np.diag([-0.5, 0.5, 3, 1])
    nibabel.save(nibabel.Nifti1Image((volume * seen).numpy(), affine), "a.nii.gz")
    if simulated:
        run("simulate a.nii.gz --ratio 0.5 -o a.tcs")
        assert cs.load_measurements("a.tcs").A.ishape == (16, 16)
    else:
        assert cs.reconstruct("a.nii.gz", cs.instruments.Inpainting(), sigma=0).sigma.shape == (6,)
    source = "a.tcs" if simulated else "a.nii.gz --sensing inpainting --sigma 0"
    run(f"reconstruct {source} --solver tv -o b.nii")
    found = nibabel.load("b.nii")
    assert (found.affine == affine).all() and cs.snr(found.get_fdata(), volume, ndim=3) > 8


def test_matlab_73_sparse_cells_and_objects():
    def tagged(item, kind, **more):
        item.attrs.update(MATLAB_class=np.bytes_(kind), **more)
        return item

    with h5py.File("a.mat", "w", userblock_size=512) as file:
        matrix = scipy.sparse.csc_matrix([[0, 1.5, 0], [2, 0, 0]])
        sparse = tagged(file.create_group("sparse"), "double", MATLAB_sparse=2)
        sparse.update(data=matrix.data, ir=matrix.indices, jc=matrix.indptr)
        tagged(file.create_group("zeros"), "double", MATLAB_sparse=2)["jc"] = np.zeros(4, "u8")
        tagged(file.create_dataset("empty", data=[0, 0]), "double", MATLAB_empty=1)
        tagged(
            file.create_dataset("text", data=[[3707764736, 2]]), "string", MATLAB_object_decode=3
        )
        inner = tagged(file.create_dataset("#refs#/b", data=[[1.0], [2.0]]), "double")
        tagged(file.create_dataset("cell", data=[[inner.ref]], dtype=h5py.ref_dtype), "cell")
    assert sorted(keys("a.mat")) == ["cell/0", "sparse", "zeros"]
    assert cs.load("a.mat", "sparse").tolist() == matrix.toarray().tolist()
    assert cs.load("a.mat", "zeros").tolist() == [[0, 0, 0]] * 2
    assert cs.load("a.mat", "cell/0").tolist() == [[1, 2]]


def test_matlab_5_doubles_and_awkward_neighbours():
    whole = cs.load(SCIPYS / "testmatrix_7.4_GLNX86.mat")
    assert whole.dtype == torch.float64 and whole[0].tolist() == [1, 2, 3, 4, 5]
    assert cs.load(SCIPYS / "testcomplex_7.4_GLNX86.mat").imag.any()
    huge = scipy.sparse.csc_matrix((60000, 65536 * 16))
    scipy.io.savemat("a.mat", {"huge": huge, "x": X.numpy()}, do_compression=True)
    assert torch.equal(cs.load("a.mat", "x"), X)
    with pytest.raises(ValueError, match="GB"):
        cs.load("a.mat", "huge")
    scipy.io.savemat("b.mat", {"x": X.numpy()})
    for name in (
        "testobject_7.4_GLNX86.mat",
        "some_functions.mat",
        "teststringarray_7.4_GLNX86.mat",
    ):
        Path("c.mat").write_bytes((SCIPYS / name).read_bytes() + Path("b.mat").read_bytes()[128:])
        assert torch.equal(cs.load("c.mat", "x"), X)


@pytest.mark.parametrize("path", sorted(SCIPYS.glob("test*.mat")), ids=lambda path: path.stem)
def test_scipys_own_matlab_files(path):
    if h5py.is_hdf5(path):
        assert cs.load(path).shape == (1, 9)
        return
    for name, value in scipy.io.loadmat(path).items():
        value = value.toarray() if scipy.sparse.issparse(value) else value
        if (
            isinstance(value, np.ndarray)
            and value.dtype.kind in "biufc"
            and value.size
            and name[0] != "_"
        ):
            assert (cs.load(path, name).numpy() == value).all()


def test_hdf5_links_and_virtual_datasets():
    cs.save("part.h5", X)
    cs.save("../outside.h5", X)
    with h5py.File("a.h5", "w") as file:
        file["raw/first"] = X
        file["hard"], file["soft"] = file["raw/first"], h5py.SoftLink("/raw/first")
        file["raw/loop"], file["broken"] = h5py.SoftLink("/raw"), h5py.SoftLink("/nowhere")
    assert sorted(keys("a.h5")) == ["hard", "raw/first", "soft"]
    assert torch.equal(cs.load("a.h5"), X) and torch.equal(cs.load("a.h5", "soft"), X)
    with h5py.File("a.h5", "a") as file:
        for name in ("part", "absent", "../outside"):
            layout = h5py.VirtualLayout((16, 16), "f4")
            layout[:] = h5py.VirtualSource(f"{name}.h5", "x", (16, 16))
            file.create_virtual_dataset(name.strip("./"), layout)
    assert torch.equal(cs.load("a.h5", "part"), X)
    for key, message in ((None, "several"), ("absent", "needs absent"), ("outside", "same folder")):
        with pytest.raises(ValueError, match=message):
            cs.load("a.h5", key)


@pytest.mark.filterwarnings("ignore:.*decimal comma")
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1\n0.5,1.5\n2.0,3.5\n", [[0.5, 1.5], [2, 3.5]]),
        (",0,1\n0,0.5,1.5\n1,2.0,3.5\n", [[0.5, 1.5], [2, 3.5]]),
        (",a,b\n0,5,6\n1,7,8\n", [[5, 6], [7, 8]]),
        ("0\n1.0\n2.5\n", [[1], [2.5]]),
        ("0\n22.5\n67.5\n", [[0], [22.5], [67.5]]),
        ("0,1\n2,3\n", [[0, 1], [2, 3]]),
        ("1,2\n3,4\n", [[1, 2], [3, 4]]),
        ("0,5\n1,25\n-2,75\n", [[0.5], [1.25], [-2.75]]),
        ("y\n1,05\n2\n3,5\n", [[1.05], [2], [3.5]]),
        ("0,1\n5,6\n7,8\n", "header or data"),
        ("0,0.5\n1,0.7\n2,0.1\n", "index or data"),
        (",2.5\n4.0,5.5\n", "line 1, column 1"),
        ("#DIV/0!\n1.5\n2.5\n", "line 1"),
        ("n/a\n1.5\n2.5\n", "line 1.*'n/a'"),
    ],
)
def test_text_as_pandas_and_spreadsheets_write_it(text, expected):
    Path("a.csv").write_text(text)
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            cs.load("a.csv")
    else:
        assert cs.load("a.csv").tolist() == expected


@pytest.mark.parametrize("command", ["train", "reconstruct a.npy -o b.npy"])
def test_a_yaml_error_names_the_file_and_the_line(command, capsys):
    Path("c.yaml").write_text("a: 1\nb: c: 2\n")
    assert main([*command.split(), "--config", "c.yaml"]) == 2
    assert '"c.yaml", line 2' in capsys.readouterr().err


@pytest.mark.parametrize(
    ("groups", "place"),
    [("0::/job/step", "job/memory.max"), ("4:memory:/job", "memory/memory.limit_in_bytes")],
)
def test_the_limit_follows_a_containers_cap(groups, place, monkeypatch):
    monkeypatch.setattr(_memory, "_ROOT", Path())
    for name, text in {"proc/self/cgroup": groups, f"sys/fs/cgroup/{place}": "100000000"}.items():
        Path(name).parent.mkdir(parents=True)
        Path(name).write_text(text)
    np.lib.format.open_memmap("a.npy", "w+", "u2", (15_000_000,))
    with pytest.raises(ValueError, match=r"0\.1 GB of memory that this process may use"):
        cs.load("a.npy")


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_the_limit_follows_ulimit_and_a_stack_still_streams():
    np.lib.format.open_memmap("a.npy", "w+", "f4", (1000, 1000, 1000))  # sparse on the disk
    code = """
import resource, pytest, torchcs as cs
used = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
with pytest.raises(ValueError, match="4.0 GB.*this process may use"):
    cs.load("a.npy")
assert cs.instruments.Recording("a.npy")._part(slice(998, 1003)).data.shape == (2, 1000, 1000)
"""
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(("name", "dtype", "most"), [("a.npy", "f4", 1.1), ("a.npy", "u2", 3.1)])
def test_loading_peaks_at_what_was_checked(name, dtype, most):
    np.save(name, np.ones(10**6, dtype))
    tracemalloc.start()
    cs.load(name)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < most * 10**6 * np.dtype(dtype).itemsize
