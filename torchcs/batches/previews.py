"""A picture by which to judge a result: the first guess, the result, and its error."""

from pathlib import Path

import torch
from torch import Tensor

from .. import plot
from .._tensors import divide, last_axes, squared
from ..instruments.base import Scan
from ..io.headers import Header, images_last, is_sky

_SHOWN = 8  # images of a stack


def first_guess(scan: Scan) -> Tensor:
    """The operator's linear estimate, or else the multiple of A^H y that fits y best."""
    A, axes = scan.A, last_axes(scan.A.odim)
    y = scan.y.to(next(iter(A.tensors()), scan.y).device)
    unit = y.abs().max().clamp(min=torch.finfo(y.dtype).tiny)
    if (x := A.first_guess(y := y / unit)) is None:
        fit = A(x := A.H(y))
        gain = divide((fit.conj() * y).real.sum(axes), squared(fit).sum(axes))
        x = x * gain.reshape(*gain.shape, *[1] * A.ndim)
    x = unit * (x.real if scan.domain in ("real", "nonnegative") else x)
    return (scan.finish(x) if scan.finish else x).cpu()


def save(
    path: Path, guesses: list[Tensor], x: Tensor, reference: Tensor | None, header: Header | None
) -> None:
    """One row for an image; for a stack, a row for each panel and a column for some items.

    A stack that another run has partly solved has no first guess. All but the error share a scale.
    """
    images = {"result": x} | ({} if reference is None else {"reference": reference})
    if sum(guess.numel() for guess in guesses) == x.numel():
        images = {"first guess": images_last(torch.cat(guesses), header, 2), **images}
    shown = {title: _stack(x, colour=header is None) for title, x in images.items()}
    if is_sky(header):
        shown = {title: x.flip(-2) for title, x in shown.items()}
    measure = shown.get("reference", shown["result"])
    black, white = min(float(measure.min()), 0.0), _brightest(measure)
    black = black if -black > 0.2 * white else 0.0
    panels = {title: (x - black) / (white - black) for title, x in shown.items()}
    if "reference" in shown:
        error = (panels["result"] - panels["reference"]).abs()
        gain = min(max(round(1 / max(_brightest(error), 1e-9)), 1), 1000)
        panels[f"error x {gain}"] = gain * error
    places = torch.linspace(0, len(measure) - 1, min(len(measure), _SHOWN)).round().int().tolist()
    sheet = {
        title + (f" [{place}]" if len(measure) > 1 else ""): x[place]
        for title, x in panels.items()
        for place in places
    }
    columns, size = (len(places), 2.0) if len(measure) > 1 else (None, 3.5)
    plot.save(path, plot.compare(sheet, columns, peak=1.0, size=size))


def _stack(x: Tensor, colour: bool) -> Tensor:
    """`(items, H, W)`, or `(1, 3, H, W)` for a colour picture."""
    x = torch.atleast_2d((x.abs() if x.is_complex() else x).float().squeeze())
    return x[None] if colour and x.shape[:-2] == (3,) else x.reshape(-1, *x.shape[-2:])


def _brightest(x: Tensor) -> float:
    """A few hot pixels must not leave the rest black."""
    values = x.flatten()
    return float(values.kthvalue(max(round(0.999 * len(values)), 1)).values) or float(x.max()) or 1
