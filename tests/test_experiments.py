"""Every experiment runs in its quick form, on bundled data."""

import runpy
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parent.parent / "experiments"


@pytest.mark.parametrize(
    ("name", "table", "word"),
    [
        ("sara", "figure-2", "RW-Curvelet"),
        ("admm", "figure-1", "Student"),
        ("gap", "figure-9-symmetric", "AIHT"),
        ("normed_pursuits", "figure-4d", "fused Lasso"),
        ("rcos", "table-1-30", "mean"),
        ("networks", "shipped", "block-25"),
        ("instruments", "radial", "gridding"),
    ],
)
def test_quick_form(name, table, word, monkeypatch, capsys):
    monkeypatch.syspath_prepend(FOLDER)
    monkeypatch.setattr(sys, "argv", [name, "--quick", "--trials", "1"])
    runpy.run_path(str(FOLDER / f"{name}.py"), run_name="__main__")
    text = Path("results", name, f"{table}.md").read_text()
    assert word in text and "nan" not in text
    assert name == "gap" or "using bundled data" in capsys.readouterr().out
