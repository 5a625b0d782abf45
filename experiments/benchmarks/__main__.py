"""Speed and memory, as ratios in one run. Nothing else should be running meanwhile."""

import sys
from pathlib import Path

sys.path += map(str, Path(__file__).resolve().parents[1:3])  # the experiments, and the tests

import commands
import costs
import launches
import peers
import projectors
import scaling
import variational
from common import Experiment

_FILES = commands, peers, projectors, variational, costs, scaling, launches
PARTS = {name: part for file in _FILES for name, part in file.PARTS.items()}

if __name__ == "__main__":
    Experiment("benchmarks", __doc__, PARTS, trials=5, device=True).run(PARTS)
