"""Measure images, reconstruct them, and print the scores of each and their mean.

examples:
  torchcs evaluate photos/ --model runs/quick/model.safetensors --ratio 0.2 --isnr 30
  torchcs evaluate Set11/ --model block-25 --sensing block --matrix phi_0_25_1089.mat --grey
  torchcs evaluate slices/ --solver sara --domain real --sensing mri --lines 40

Without --sensing, a network that learned its sensing uses that, a shipped one the kind that it was
trained for, and others spread spectrum.
"""

import math
import statistics
from pathlib import Path

import torch

import torchcs as cs

from ..batches.streaming import Batcher
from ..io.arrays import files_in, luminance
from . import sensing, sensing_options, solvers
from .options import Parser, add_noise_options, as_image
from .reconstruct import formatted, scores

_KINDS = {cs.Fourier: "mri", cs.Block: "block", None: "spread-spectrum"}


def run(arguments: list[str]) -> None:
    parser = Parser("evaluate", __doc__, config=True)
    parser.add_argument("images", type=str, nargs="+", help="files, or folders of them")
    parser.add_argument("--grey", action="store_true", help="turn colour pictures grey first")
    add_noise_options(parser)
    sensing_options.add_options(parser, None)
    solvers.add_options(parser)
    options = parser.parse_args(arguments)

    choice, batcher = solvers.Choice(options), Batcher(16, options.device)
    learned = None if options.sensing else getattr(choice.fixed, "sensing", None)
    if not (options.sensing or learned):
        options.sensing = _KINDS[getattr(choice.fixed, "_trained_for", None)]
    operators, rows = sensing.Sensing(options), []
    files = [
        file
        for path in map(Path, options.images)
        for file in (files_in(path) if path.is_dir() else [path])
    ]
    for place, file in enumerate(files):
        x = as_image(cs.load(file))
        x = luminance(x) if options.grey and x.shape[:-2] == (3,) else x
        A = learned(x.shape[-2:]) if learned else operators.for_image(tuple(x.shape))
        y, sigma = cs.simulate(A, x, options.isnr, options.sigma, options.seed + place)
        estimate = batcher.solve(choice.for_operator(A), y, A, sigma)
        # A picture is scored as it would be shown.
        if not x.is_complex() and x.min() >= 0 and x.max() <= 1:
            estimate = estimate.real.clamp(0, 1)
        rows.append(scores(estimate, x))
        ratio = float(torch.as_tensor(A.measurements).float().mean()) / math.prod(A.ishape)
        print(f"{file.name}: {formatted(rows[-1])}; {type(A).__name__} at {ratio:.0%}", flush=True)
    means = {name: statistics.mean(row[name] for row in rows) for name in rows[0]}
    print(f"mean of {len(rows)}: {formatted(means)}")
