"""Ctrl-C, at the worst moment, leaves no damaged file."""

import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import torchcs as cs
from torchcs.cli import main

CONFIG = Path(__file__).parent / "released" / "checkpoint-1.yaml"


def interrupt_call(monkeypatch, owner, name, number, path_of=None):
    """Press Ctrl-C in the given call of a function; if it writes a file, halfway through that."""
    original, calls = getattr(owner, name), []

    def replacement(*arguments, **options):
        result = original(*arguments, **options)
        calls.append(None)
        if len(calls) == number:
            if path_of:
                os.truncate(path_of(*arguments), 20)
            signal.default_int_handler(signal.SIGINT, None)
        return result

    monkeypatch.setattr(owner, name, replacement)


def scans(count):
    A = cs.Scrambled((8, 8), 0.6, seed=0)
    for index in range(count):
        cs.save_measurements(f"in/{index}.tcs", A(torch.rand(8, 8)), A, 0.01)


def test_a_solve_keeps_the_old_output(monkeypatch, capsys):
    scans(1)
    cs.save("out/x.npy", torch.eye(2))
    interrupt_call(monkeypatch, cs.SARA, "step", 3)
    assert main(["reconstruct", "in/0.tcs", "-o", "out/x.npy"]) == 130
    assert capsys.readouterr().err.count("\n") == 1 and os.listdir("out") == ["x.npy"]
    assert torch.equal(cs.load("out/x.npy"), torch.eye(2))


def test_a_batch_keeps_whole_outputs_only(monkeypatch):
    scans(4)
    interrupt_call(monkeypatch, np, "save", 3, lambda file, *_: getattr(file, "name", file))
    command = ["reconstruct", "in", "-o", "out", "--solver", "admm"]
    assert main(command) == 130
    assert sorted(path.name for path in Path("out").glob("*.npy")) == ["0.npy", "1.npy"]
    assert main(command) == 0 and cs.load("out").shape == (4, 8, 8)


def test_a_training_keeps_its_last_checkpoint(monkeypatch):
    interrupt_call(monkeypatch, torch, "save", 2, lambda _, path: path)
    handler = signal.getsignal(signal.SIGINT)
    command = ["train", "--config", str(CONFIG), "-o", "run", "--data.epoch=20"]
    try:
        assert main(command) == 130
    finally:
        signal.signal(signal.SIGINT, handler)
    assert [path.name for path in Path("run").glob("*.ckpt")] == ["last.ckpt"]
    assert torch.load("run/last.ckpt", weights_only=True)["global_step"] == 5
    assert main([*command, "--resume"]) == 0


def test_a_terminated_training_does_not_report_success(monkeypatch):
    save, handler = torch.save, signal.getsignal(signal.SIGTERM)
    monkeypatch.setattr(torch, "save", lambda *a: (save(*a), signal.raise_signal(signal.SIGTERM)))
    try:
        with pytest.raises(SystemExit, match="143"):
            main(["train", "--config", str(CONFIG), "-o", "run", "--data.epoch=20"])
    finally:
        signal.signal(signal.SIGTERM, handler)
    assert Path("run/last.ckpt").exists() and not Path("run/model.safetensors").exists()


def test_mistakes_in_resuming_are_named(capsys):
    command = ["train", "--config", str(CONFIG), "-o", "run", "--data.epoch=20", "--resume"]
    assert main([*command, "--data.folder=nowhere"]) == 1
    assert capsys.readouterr().err.endswith("torchcs: error: nowhere: no such folder\n")
    assert main([*command, "--trainer.max_steps=5"]) == 0
    assert "starts afresh" in capsys.readouterr().err
    assert main([*command, "--model.steps=7"]) == 1
    assert "another network" in capsys.readouterr().err
    cs.save("x.png", cs.phantoms.photograph("camera", 16))
    for model in ("run/last.ckpt", "run/model.safetensors"):
        assert main(["evaluate", "x.png", "--model", model]) == 0
    lines = capsys.readouterr().out.splitlines()
    assert lines[-1] == lines[-3]
