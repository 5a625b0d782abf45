"""Speed and memory, as ratios in one run. Nothing else should be running meanwhile."""

import sys
from pathlib import Path

sys.path.append(str(Path(__file__).parent.parent))

import costs
import peers
import scaling
import variational
from common import Experiment

PARTS = {**peers.PARTS, **variational.PARTS, **costs.PARTS, **scaling.PARTS}

if __name__ == "__main__":
    Experiment("benchmarks", __doc__, PARTS, trials=5, device=True).run(PARTS)
