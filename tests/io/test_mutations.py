"""10,000 damaged files: each is read correctly, or refused in one line."""

import copy
import random
import re
import resource
import struct
import sys
import tracemalloc
from pathlib import Path

import pytest
import torch

import torchcs as cs
from tests.catalog import make, noise, real
from torchcs.io import archive

TOKENS = [b"0", b"-1", b"9" * 12, b"1e999", b"nan", b",", b";", b"\n", b'"', b"\0", b"#", b"\xff"]
VALUES = [None, True, 0, -1, 3, 10**4, 10**12, 1e300, "", "db2", [], [10**6] * 2, {}, [[1]]]


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.choice([1, 1, 2, 5])):
        at, kind = rng.randrange(len(content) + 1), rng.randrange(5)
        end = min(at + rng.choice([1, 1, 4, 40]), len(content))
        if kind == 0:
            del content[at:]
        else:
            pieces = [b"", rng.randbytes(end - at), rng.choice(TOKENS), 2 * content[at:end]]
            content[at:end] = pieces[kind - 1]
    return bytes(content)


def attempt(read, name):
    """What was read, or None after a proper refusal."""
    try:
        return read(name)
    except ValueError as error:
        assert re.fullmatch(rf"{re.escape(name)}: [^\n]+", str(error))
        return None


@pytest.fixture(autouse=True)
def _little_memory():
    def peak():
        unit = 1 if sys.platform == "darwin" else 1024
        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit

    before = peak()
    yield
    assert peak() - before < 1e9


@pytest.mark.parametrize("part", ["a.cfl", "a.hdr"])
def test_bart(part):
    cs.save("a.cfl", noise(3, 1, 4))
    rng, original, read = random.Random(0), Path(part).read_bytes(), 0
    for _ in range(1500):
        Path(part).write_bytes(mutated(original, rng))
        if (x := attempt(cs.load, "a.cfl")) is not None:
            read += 1
            assert x.numpy().tobytes("F") == Path("a.cfl").read_bytes()
    assert 0 < read < 1500


@pytest.mark.parametrize("name", ["a.csv", "a.txt"])
def test_text(name):
    cs.save(name, real(4, 3).mul(100).round(decimals=1))
    rng, original, read = random.Random(0), Path(name).read_bytes(), 0
    for _ in range(1500):
        content = mutated(original, rng)
        Path(name).write_bytes(content)
        if (x := attempt(cs.load, name)) is not None:
            read += 1
            # Every value is a whole field of the file, and they come in its order.
            text = content.decode(errors="replace")
            fields = iter(re.findall(r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?", text))
            plain = "." in text and not x.is_complex()
            finite = x[x.isfinite()].tolist() if plain else []
            assert x.ndim == 2 and all(any(float(f) == v for f in fields) for v in finite), text
    assert 0 < read < 1500


def write(kind, variety):
    if kind == "measurements":
        A, shape = make(variety)
        cs.save_measurements("a.tcs", A(noise(*shape)), A, 0.1)
        return "a.tcs", cs.load_measurements
    solver = {
        "conv": lambda: cs.ADMM(cs.ConvPrior(2)),
        "sara": lambda: cs.SARA(cs.WaveletDictionary(["db2"], learn=True)),
        "pursuit": lambda: cs.NormedPursuit(2, cs.L1Ball(1.0), cs.Clustered(1)),
        "table": lambda: cs.ADMM(cs.AlphaStable(), cs.UndecimatedWavelet()),
        "rcos": cs.RCoS,
    }[variety]().unroll(2)
    solver.sensing = cs.LearnedBlock(2) if variety == "conv" else cs.LearnedMask((4, 4))
    cs.save_model("a.safetensors", solver)
    return "a.safetensors", cs.load_model


@pytest.mark.parametrize(("kind", "variety"), [("measurements", "sense"), ("model", "conv")])
def test_our_own_files(kind, variety):
    name, read = write(kind, variety)
    rng, original = random.Random(0), Path(name).read_bytes()
    description, tensors = archive.read(Path(name), kind)
    for _ in range(1550):
        Path(name).write_bytes(mutated(original, rng))
        if attempt(read, name) is not None:
            found = archive.read(Path(name), kind)
            assert found[0] == description
            torch.testing.assert_close(found[1], tensors, rtol=0, atol=0)


def places(tree):
    for key, value in tree.items() if isinstance(tree, dict) else enumerate(tree):
        yield tree, key
        if isinstance(value, (dict, list)):
            yield from places(value)


OPERATORS = ["spread-spectrum", "hadamard", "block", "cassi", "nufft", "radon", "blur", "stack"]
OPERATORS += ["product", "sense"]
MODELS = ["conv", "sara", "pursuit", "table", "rcos"]


@pytest.mark.parametrize(
    ("kind", "variety"),
    [*(("measurements", v) for v in OPERATORS), *(("model", v) for v in MODELS)],
)
def test_descriptions_with_a_right_checksum(kind, variety):
    name, read = write(kind, variety)
    rng, (description, tensors) = random.Random(0), archive.read(Path(name), kind)
    refused = 0
    for _ in range(60):
        changed = copy.deepcopy(description)
        parent, key = rng.choice(list(places(changed)))
        parent[key] = rng.choice(VALUES)
        archive.write(name, kind, changed, tensors)
        refused += attempt(read, name) is None
    assert refused > 20


def test_a_terabyte_is_refused_before_any_allocation():
    Path("a.cfl").write_bytes(bytes(8))
    Path("a.hdr").write_text("# Dimensions\n500000 250000\n")
    header = b"{'descr': '<f8', 'fortran_order': False, 'shape': (500000, 250000), }\n"
    Path("a.npy").write_bytes(b"\x93NUMPY\1\0" + struct.pack("<H", len(header)) + header)
    header = b'{"__metadata__":{"torchcs":"{}"},"y":{"dtype":"U8","shape":[1000000000000]}}'
    Path("a.tcs").write_bytes(struct.pack("<Q", len(header)) + header)
    Path("a.safetensors").write_bytes(struct.pack("<Q", 10**12) + header)
    readers = {"a.tcs": cs.load_measurements, "a.safetensors": cs.load_model}
    tracemalloc.start()
    try:
        for name in ("a.cfl", "a.npy", *readers):
            with pytest.raises(ValueError, match=r"1,000\.0 GB|1,000,000,000,000 bytes"):
                readers.get(name, cs.load)(name)
        assert tracemalloc.get_traced_memory()[1] < 2e7
    finally:
        tracemalloc.stop()
