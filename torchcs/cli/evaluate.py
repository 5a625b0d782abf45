"""Measure images, reconstruct them, and print the scores of each and their mean.

examples:
  torchcs evaluate photos/ --model runs/quick/model.safetensors --ratio 0.2 --isnr 30
  torchcs evaluate Set11/ --model block-25 --sensing block --matrix phi_0_25_1089.mat --grey
  torchcs evaluate slices/ --solver sara --domain real --sensing mri --lines 40

Without --sensing, a network that learned its sensing uses that, a shipped one the kind that it was
trained for, and others spread spectrum.
"""

import statistics

import torchcs as cs

from ..batches.plan import expanded
from ..batches.scoring import evaluate, formatted
from ..engine.batching import Batcher
from ..instruments.reconstruction import as_instrument
from . import sensing, solvers
from .options import Parser, add_noise_options, add_peak_option

_KINDS = {cs.Fourier: "mri", cs.Block: "block", None: "spread-spectrum"}


def run(arguments: list[str]) -> None:
    parser = Parser("evaluate", __doc__, config=True)
    parser.add_argument("images", type=str, nargs="+", help="files, or folders of them")
    parser.add_argument("--grey", action="store_true", help="turn colour pictures grey first")
    add_peak_option(parser)
    add_noise_options(parser)
    sensing.add_options(parser)
    solvers.add_options(parser)
    options = parser.parse_args(arguments)

    choice, batcher = solvers.choice(options), Batcher(None, options.device)
    learned = None if options.sensing else getattr(choice.solver, "sensing", None)
    if not (options.sensing or learned):
        options.sensing = _KINDS[next(iter(getattr(choice.solver, "_trained_for", ())), None)]
    instrument, rows = sensing.instrument(options, simulated=True), []
    operator = (lambda shape: learned(shape[-2:])) if learned else instrument._shared
    files = expanded(options.images)
    for place, file in enumerate(files):
        noise = {"isnr": options.isnr, "sigma": options.sigma, "seed": (options.seed or 0) + place}
        found, how = evaluate(
            file,
            options.grey,
            operator,
            as_instrument(instrument),
            choice,
            batcher,
            options.peak,
            **noise,
        )
        rows.append(found)
        print(f"{file.name}: {formatted(found)}; {how}", flush=True)
    means = {name: statistics.mean(row[name] for row in rows) for name in rows[0]}
    print(f"mean of {len(rows)}: {formatted(means)}")
