"""Install torchcs without extras into a new environment outside the checkout, and use it there.

The second pass has a read-only install folder and home. With --git it installs from the checkout's
git URL instead of a wheel.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
PROGRAM = """
import os, torch, torchcs as cs
assert "site-packages" in cs.__file__, cs.__file__
assert os.access(os.path.dirname(cs.__file__), os.W_OK) != ("READ_ONLY" in os.environ)

x = cs.phantoms.photograph("camera", 66)
cs.save("x.png", x)
matrix = torch.randn(272, 33 * 33, generator=torch.Generator().manual_seed(0))
for name in ("block-25", "block-25-learned", "low-rank-25", "low-rank-25-learned"):
    net = cs.pretrained(name)
    A = net.sensing(x.shape) if "learned" in name else cs.Block(x.shape, matrix)
    assert cs.psnr(net(A(x), A), x) > 24, name
A = cs.Fourier(cs.masks.variable_density(x.shape, 0.3, 0))
assert cs.psnr(cs.pretrained("fourier")(A(x), A).abs(), x) > 24

scanner = cs.instruments.MRI(coils=4, ratio=0.7).operator(x.shape)
cs.save("kspace.npy", cs.simulate(scanner, x, isnr=40, seed=0)[0])
for solver in (None, cs.pretrained("mri")):
    assert cs.psnr(cs.reconstruct("kspace.npy", cs.instruments.MRI(), solver).x.abs(), x) > 24

for extra, needs_it in {
    "formats": lambda: cs.save("x.nii", x),
    "curvelets": lambda: cs.Curvelet()(x),
}.items():
    try:
        needs_it()
    except ImportError as error:
        assert f"[{extra}]" in str(error), error
    else:
        raise AssertionError(f"the extra {extra} was not missed")
"""


def use(scripts: Path, folder: Path, home: Path, read_only: bool) -> None:
    folder.mkdir()
    ignored = ("PYTHONPATH", "XDG_", "NUMBA_", "MPL")
    environment = {k: v for k, v in os.environ.items() if not k.startswith(ignored)}
    environment |= {"HOME": str(home), **({"READ_ONLY": "1"} if read_only else {})}
    # Permissions bind root only once it gives up the right to override them.
    confined = ["setpriv", "--bounding-set=-dac_override"] if read_only and not os.getuid() else []
    for program, *arguments in [
        ["torchcs", "demo"],
        ["python", "-c", PROGRAM],
        ["torchcs", "simulate", "x.png", "--isnr", "30", "-o", "x.tcs"],
        ["torchcs", "reconstruct", "x.tcs", "-o", "result.png", "--reference", "x.png"],
        [
            "torchcs",
            "reconstruct",
            "kspace.npy",
            "--sensing",
            "mri",
            "-o",
            "scan.npy",
            "--preview",
            "scan.png",
        ],
        ["torchcs", "train", "--config", ROOT / "configs/quick.yaml", "--trainer.max_steps=5"],
    ]:
        command = [*confined, scripts / program, *arguments]
        subprocess.run(command, cwd=folder, env=environment, check=True)
    for made in ("demo.png", "result.png", "scan.png", "runs/quick/model.safetensors"):
        assert (folder / made).exists(), made


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--git", action="store_true")
    from_git = parser.parse_args().git
    with tempfile.TemporaryDirectory() as name:
        place = Path(name)
        if not from_git:
            build = [sys.executable, "-m", "build", "--quiet", "--outdir", place, ROOT]
            subprocess.run(build, check=True)
        source = f"git+{ROOT.as_uri()}" if from_git else next(place.glob("*.whl"))
        scripts, home = place / "env" / "bin", place / "home"
        subprocess.run([sys.executable, "-m", "venv", scripts.parent], check=True)
        subprocess.run([scripts / "pip", "install", "-q", source], check=True)
        home.mkdir()
        # Read-only comes first, so that it finds no compiled kernels.
        subprocess.run(["chmod", "-R", "a-w", scripts.parent, home], check=True)
        try:
            use(scripts, place / "read-only", home, read_only=True)
        finally:
            subprocess.run(["chmod", "-R", "u+w", scripts.parent, home], check=True)
        use(scripts, place / "writable", home, read_only=False)
    print("The installed package works.")


if __name__ == "__main__":
    main()
