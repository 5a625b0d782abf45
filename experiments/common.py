"""What the experiments share: options, data with stand-ins, tables and curves."""

import argparse
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from matplotlib.figure import Figure
from torch import Tensor

import torchcs as cs

Curves = Mapping[str, Sequence[float]]


class Experiment:
    """One script's options, inputs and outputs."""

    def __init__(
        self,
        name: str,
        description: str | None,
        parts: Iterable[str],
        trials: int = 1,
        device: bool = False,
    ) -> None:
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--data", type=Path, help="the public data; see experiments/README.md")
        parser.add_argument(
            "--trials", type=int, default=trials, help="random draws for each point"
        )
        parser.add_argument(
            "--quick", action="store_true", help="tiny sizes, to check that it runs"
        )
        parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
        parser.add_argument("--output", type=Path, default=Path("results", name))
        if device:
            parser.add_argument("--device", default="cpu", help="cpu, cuda, cuda:1, ...")
        options = parser.parse_args()
        self.device = torch.device(getattr(options, "device", "cpu"))
        if options.data is not None and not options.data.is_dir():
            parser.error(f"{options.data}: no such folder")
        self.data, self.quick, self.only = options.data, options.quick, options.only
        self.output: Path = options.output
        self.trials: int = min(options.trials, 2) if options.quick else options.trials
        self.output.mkdir(parents=True, exist_ok=True)
        # Sweeps cross the point where a method fails; the scores say so, better than warnings.
        warnings.simplefilter("ignore", cs.ConvergenceWarning)

    def has(self, name: str) -> bool:
        """Whether a public file is there. If not, says that something bundled stands in."""
        if self.data is not None and (self.data / name).exists():
            return True
        print(f"No {name}: using bundled data instead, so the figures are not comparable.")
        return False

    def image(self, name: str, stand_in: Callable[[], Tensor], key: str | None = None) -> Tensor:
        """A public image from 0 to 1, or its stand-in; 32 pixels wide in a quick run."""
        x = cs.load(self.data / name, key) if self.has(name) else stand_in()
        x = (x.abs() / x.abs().max() if x.is_complex() else x).float()
        return shrunk(x, 32) if self.quick else x

    def pick(self, full: Any, quick: Any) -> Any:
        return quick if self.quick else full

    def table(self, name: str, header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> None:
        """Print a Markdown table and save it."""
        cells = [[f"{v:.2f}" if isinstance(v, float) else str(v) for v in row] for row in rows]
        lines = [list(map(str, header)), ["---"] * len(header), *cells]
        text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
        print(f"\n{name}\n{text}", flush=True)
        (self.output / f"{name}.md").write_text(text)

    def curves(
        self,
        name: str,
        xs: Sequence[Any],
        curves: Curves,
        labels: tuple[str, str],
        log: bool = False,
    ) -> None:
        """A plot of some curves, and their table."""
        figure = Figure((5.6, 4), layout="constrained")
        axes = figure.add_subplot(
            xlabel=labels[0], ylabel=labels[1], yscale="log" if log else "linear"
        )
        for (label, values), marker in zip(curves.items(), "osv^<>dp*x"):
            axes.plot(xs, values, marker=marker, markersize=4, label=label)
        axes.grid(alpha=0.3)
        axes.legend(fontsize=8)
        cs.plot.save(self.output / f"{name}.png", figure)
        rows = [
            [label, *(f"{v:.2g}" if log else v for v in values)] for label, values in curves.items()
        ]
        self.table(name, [f"{labels[1]} by {labels[0]}", *xs], rows)

    def pictures(self, name: str, images: Mapping[str, Tensor], **options: Any) -> None:
        cs.plot.save(self.output / f"{name}.png", cs.plot.compare(images, **options))

    def run(self, parts: Mapping[str, Callable[["Experiment"], None]]) -> None:
        for name in self.only:
            parts[name](self)


def shrunk(x: Tensor, side: int) -> Tensor:
    """`(..., H, W)` averaged down to `side` x `side`."""
    small = torch.nn.functional.adaptive_avg_pool2d(x.reshape(-1, *x.shape[-2:]), side)
    return small.reshape(*x.shape[:-2], side, side)


def spectral_cube(bands: int, side: int) -> Tensor:
    """A bundled colour photograph, with its three channels spread smoothly over `bands`."""
    colours = cs.phantoms.photograph("astronaut", side, colour=True)
    return torch.einsum("bc,chw->bhw", _filters(bands), colours)


def in_colour(cube: Tensor) -> Tensor:
    """Bands from blue to red as an approximate colour picture."""
    filters = _filters(len(cube))
    return torch.einsum("bc,bhw->chw", filters / filters.sum(0), cube.float()).clamp(min=0)


def _filters(bands: int) -> Tensor:
    place = torch.linspace(0, 1, bands)[:, None]
    return torch.softmax(-((place - torch.tensor([0.85, 0.5, 0.1])) ** 2) / 0.05, 1)
