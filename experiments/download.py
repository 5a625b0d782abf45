"""Download the public data sets that are plain files, by pinned commit and checksum.

Many state no licence. Read experiments/README.md, and check that your use is allowed.
"""

import argparse
import hashlib
import sys
import urllib.parse
import urllib.request
from fnmatch import fnmatch
from pathlib import Path

HOST = "https://raw.githubusercontent.com"
CHECKSUMS = Path(__file__).with_name("data.sha256")

_SOPT = "basp-group/sopt/acd629aeba43831d9ca1954612bbf10698d153a6"
_GSR = "jianzhangcs/GSR/c29898a69e981c764845d081fd94f72ce89092ea"
_ISTA = "jianzhangcs/ISTA-Net-PyTorch/f69904068fe1417d149992f8b5c10bc4e24c5feb"
_DNCNN = "cszn/DnCNN/e93b27812d3ff523a3a79d19e5e50d233d7a8d0a"
_ESPIRIT = "mikgroup/espirit-matlab-examples/61e3b9cb4ba1330d16ea8535a8ff7e57d489beac"
_NUFFT = "andyschwarzl/gpuNUFFT/6d5a54e38328fd573a20e00978cec369f9d4a05f"
_TSA = "mengziyi64/TSA-Net/c0ca9ede27b4deca255d954b5f689b8dac4634f8"
_CAVE = "Yixuan-Shao/Hyperspectral-Image-Reconstruction/9f0210c9b3285f907b0e192ba63e8c96b7682620"
_RECONNET = "KuldeepKulkarni/ReconNet/ffab03dce635ae51e738c5467eddd9031ccc1a96"
_CMR = "ISMRM-MIT-CMR/CMR-DL-challenge/ef61d91d197f0c11a2e6dbc22289a04e7375d89d"
_MRIPY = "peng-cao/mripy/88cdae1f276dec37a56c76a5ac902ffe44d1cac1"
_SIRF = "SyneRBI/SIRF_data/8bf9b6d1f5da6d4da7cdc5d30ac80414aa1cbe69"
_TWIX = "pehses/twixtools/ab8210e15ea38b3f35daa945e273acbac3f01d9f"
_TOMOPY = "tomopy/tomopy/2c94ed18a06f7908b018c6f8e43d320f8a8488f2"
_HTC = "TomographicImaging/CIL-HTC2022-Algo2/64d42de015b5445fc5eb869d3105056b382c33df"
_EHT = "achael/eht-imaging/7acf089bfe57f1463219a8e9400c7a18f106d9f1"
_CACTI = "ucaswangls/cacti/4085c9923a9aa3e3448daaf555ce67af94dcba39"
_MAT73 = "skjerns/mat7.3/d686b80f33cc8ce46115cf09ff5ca4382bb89198"

# The first pattern that matches a file's place in the data folder gives its source.
SOURCES = {
    "images/*.tif": _GSR + "/GSR for Compressive Sensing/Test_Images/{name}",
    "images/*": _SOPT + "/matlab/test_images/{name}",
    "set11/*": _ISTA + "/data/Set11/{name}",
    "block/*": _ISTA + "/sampling_matrix/{name}",
    "train/train400/*": _DNCNN + "/TrainingCodes/DnCNN_TrainingCodes_v1.0/data/Train400/{name}",
    "mri/brain_8coil.*": _ESPIRIT + "/data/full{suffix}",
    "mri/heart_10coil.h5": _CMR + "/data/subject1.h5",
    "mri/brain_alias_8ch.mat": _MRIPY + "/data/{name}",
    "mri/grappa2_1rep.h5": _SIRF + "/examples/MR/{name}",
    "mri/gre.dat": _TWIX + "/example_data/{name}",
    "tomography/tooth.h5": _TOMOPY + "/source/tomopy/data/{name}",
    "tomography/*": _HTC + "/test_data/{name}",
    "radio/*": _EHT + "/data/hops_lo_3601_M87+zbl-dtcal_selfcal.uvfits",
    "mri/*": _NUFFT + "/matlab/demo/data/{name}",
    "cassi/cave_stuffed_toys/*": _CAVE + "/stuffed_toys_ms/{name}",
    "cassi/scene1.mat": _TSA + "/TSA_Net_realdata/Data/Testing_real_data/{name}",
    "cassi/mask.mat": _TSA + "/TSA_Net_realdata/Data/{name}",
    "cassi/mask_256.mat": _TSA + "/TSA_Net_simulation/Data/mask.mat",
    "single_pixel/*": _RECONNET + "/RealData/UAData_Gaussian/{name}",
    "video/*": _CACTI + "/test_datasets/simulation/{name}",
    "formats/*": _MAT73 + "/tests/{name}",
}


def source(place: str) -> str:
    template = next(found for pattern, found in SOURCES.items() if fnmatch(place, pattern))
    return template.format(name=Path(place).name, suffix=Path(place).suffix)


def fetch(url: str, target: Path, checksum: str) -> None:
    """Make `target` the file with this checksum; keep nothing that has another."""
    if target.exists():
        if hashlib.sha256(target.read_bytes()).hexdigest() != checksum:
            raise ValueError("is there with other content; move it away to download it")
        return
    with urllib.request.urlopen(url, timeout=60) as response:
        content = response.read()
    if hashlib.sha256(content).hexdigest() != checksum:
        raise ValueError(f"{url} has the wrong checksum")
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(f".partial-{target.name}")
    partial.write_bytes(content)
    partial.replace(target)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the data go")
    parser.add_argument("--only", nargs="+", default=[""], help="such as set11 or mri/brain")
    parser.add_argument("--host", default=HOST, help="a mirror with the same paths")
    parser.add_argument("--checksums", type=Path, default=CHECKSUMS, help="the list of files")
    options = parser.parse_args(arguments)
    listed = [line.split(maxsplit=1) for line in options.checksums.read_text().splitlines()]
    wanted = {place: digest for digest, place in listed if place.startswith(tuple(options.only))}
    if not wanted:
        parser.error(f"no file starts with {' or '.join(options.only)}")
    failures = 0
    for place, checksum in wanted.items():
        try:
            url = f"{options.host}/{urllib.parse.quote(source(place))}"
            fetch(url, options.folder / place, checksum)
        except (OSError, ValueError) as error:
            failures += 1
            print(f"{place}: {error}", file=sys.stderr)
    print(f"{len(wanted) - failures} of {len(wanted)} files are in {options.folder}")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
