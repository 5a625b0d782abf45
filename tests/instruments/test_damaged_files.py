"""The instruments' own readers give an image or one line, in little memory and without hanging."""

import random
import re
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]


def fuzz(kind, count):
    import resource

    from tests.instruments import test_radio, test_raw_files, test_tomography
    from tests.io.test_mutations import mutated
    from torchcs.instruments import Tomography
    from torchcs.instruments.mri.layout import raw_data
    from torchcs.instruments.radio import Recording, _visibilities

    def raw(name):
        return raw_data(Recording(name))

    def exchange(name):
        recording = scanner.open(name)
        recording.sigma = 1.0  # so that no trial is solved
        return scanner.prepare(recording)

    scanner, few = Tomography(), test_raw_files.lines(which=range(22, 26))
    write, read = {
        "uvfits": (test_radio.write, lambda name: _visibilities(Recording(name))),
        "exchange": (test_tomography.write_exchange, exchange),
        "ismrmrd": (lambda: test_raw_files.write(few), raw),
        "siemens": (lambda: test_raw_files.siemens(kspace=test_raw_files.KSPACE[:1, :8]), raw),
    }[kind]
    name, rng, refused = write(), random.Random(0), 0
    read(name)
    used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
    resource.setrlimit(resource.RLIMIT_AS, (used + 2**30,) * 2)
    warnings.simplefilter("ignore")
    original = Path(name).read_bytes()
    for _ in range(count):
        changed = mutated(original, rng)
        # Half keep their length, as otherwise nearly all would fail at the first check.
        if rng.random() < 0.5:
            at = rng.randrange(len(original))
            changed = original[:at] + rng.randbytes(4) + original[at + 4 :]
        Path(name).write_bytes(changed)
        try:
            read(name)
        except ValueError as error:
            assert re.fullmatch(r"[^\n]+", str(error))
            refused += 1
    assert 0 < refused < count


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("kind", ["uvfits", "exchange", "ismrmrd", "siemens"])
def test_damaged(kind):
    code = f"import sys; sys.path.insert(0, {str(ROOT)!r}); "
    code += f"from tests.instruments.test_damaged_files import fuzz; fuzz({kind!r}, 200)"
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


def test_a_heap_that_hdf5_would_loop_on():
    from tests.instruments import test_raw_files
    from torchcs.io import hdf5

    path = Path(test_raw_files.write(test_raw_files.lines(which=[23, 24])))
    content = path.read_bytes()
    first = content.index(b"GCOL") + 16
    path.write_bytes(content[:first] + bytes(16) + content[first + 16 :])
    with pytest.raises(ValueError, match="heap"):
        hdf5.check_heaps(path)
