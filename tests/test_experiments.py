"""Every experiment runs in its quick form, on bundled data."""

import functools
import hashlib
import http.server
import os
import runpy
import sys
import threading
from pathlib import Path

import pytest

import torchcs as cs

FOLDER = Path(__file__).parent.parent / "experiments"
slow = pytest.mark.skipif(not os.environ.get("TORCHCS_SLOW"), reason="TORCHCS_SLOW is not set")


@pytest.mark.parametrize(
    ("name", "table", "word"),
    [
        ("sara", "figure-2", "RW-Curvelet"),
        ("admm", "figure-1", "Student"),
        ("gap", "figure-9-symmetric", "AIHT"),
        ("normed_pursuits", "figure-4d", "fused Lasso"),
        ("rcos", "table-1-30", "mean"),
        ("networks", "shipped", "block-25"),
        ("instruments", "automatic-sigma", "SENSE"),
        ("low_rank", "colour", "Joint"),
        ("snapshots", "video", "GAP-TV"),
        ("mri", "radial", "gridding"),
    ],
)
@slow
def test_quick_form(name, table, word, monkeypatch, capsys):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--trials", "1"])
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    text = Path("results", name, f"{table}.md").read_text()
    assert word in text and "nan" not in text
    assert name == "gap" or "using bundled data" in capsys.readouterr().out


@slow
def test_a_trained_config_is_scored(monkeypatch):
    cs.save_model("runs/sara-16/model.safetensors", cs.SARA(domain="real").unroll(2))
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", ["unrolled", "--quick"])
    runpy.run_path(str(FOLDER / "unrolled.py"), run_name="__main__")
    assert "sara-16" in Path("results/unrolled/methods.md").read_text()


@slow
def test_benchmarks_run_in_their_quick_form(monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path])
    monkeypatch.setattr(sys, "argv", ["benchmarks", "--quick", "--trials", "1"])
    runpy.run_path(str(FOLDER / "benchmarks"), run_name="__main__")
    for table, word in [("total-variation", "SigPy"), ("solves", "RCoS"), ("depth", "implicit")]:
        assert word in Path("results/benchmarks", f"{table}.md").read_text()


def test_downloads_are_checked(capsys, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    script = runpy.run_path(str(FOLDER / "download.py"))
    assert all(script["source"](p) for p in script["CHECKSUMS"].read_text().split()[1::2])
    for place, content in {"images/good.tif": b"good", "set11/bad.tif": b"changed"}.items():
        served = Path("site", script["source"](place))
        served.parent.mkdir(parents=True)
        served.write_bytes(content)
    digest = hashlib.sha256(b"good").hexdigest()
    places = ["images/good.tif", "set11/bad.tif", "set11/missing.tif"]
    Path("list").write_text("".join(f"{digest}  {place}\n" for place in places))

    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory="site")
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        options = ["data", "--checksums", "list", f"--host=http://127.0.0.1:{server.server_port}"]
        threading.Thread(target=server.serve_forever, daemon=True).start()
        status = script["main"](options)
        server.shutdown()
    errors = capsys.readouterr().err
    assert status == 1 and "wrong checksum" in errors and "missing.tif: HTTP Error 404" in errors
    assert [path.read_bytes() for path in Path("data").rglob("*.tif")] == [b"good"]
    assert script["main"]([*options, "--only", "images"]) == 0  # it is there, so no request
