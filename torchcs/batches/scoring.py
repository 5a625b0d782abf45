"""Scores of whole results, for files and for simulated measurements."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from ..engine.batching import Batcher
from ..instruments.base import Instrument, Scan
from ..instruments.channels import with_channels
from ..instruments.solvers import Choice
from ..io import bart
from ..io.arrays import is_picture, luminance
from ..io.headers import Header, content_for, images_last, is_sky
from ..io.recording import Recording
from ..metrics import psnr, snr, ssim
from ..operators.base import LinearOperator
from ..simulation import simulate


def read_back(file: Recording, header: Header | None) -> Tensor:
    """The images of a result's file, or of a reference that is laid out like it."""
    x = file.data
    if is_sky(header) and is_picture(file.path):
        return x.flip(-2)  # which has north up
    if file._from_bart and (dimensions := content_for("bart", header)):
        x = bart.padded(x)
        if x.shape[bart.SETS] > 1:
            x = torch.linalg.vector_norm(x, dim=bart.SETS, keepdim=True)
        x = x.movedim(dimensions, tuple(range(len(dimensions))))
        return x.squeeze(tuple(range(len(dimensions), x.ndim)))
    if x.ndim < 3 or file.path.is_dir() or is_picture(file.path):  # whose pages are images
        return x
    return images_last(x, file.header or header, 2)


def side_by_side(
    result: Recording, unit: float, truth: Recording, header: Header | None
) -> tuple[Tensor, Tensor]:
    """An output file's image and the true one, with their image axes last."""
    x, reference = unit * read_back(result, header), read_back(truth, header)
    if x.shape != reference.shape and result.data.shape == truth.data.shape:  # stored alike
        x, reference = (images_last(v, truth.header, 2) for v in (unit * result.data, truth.data))
    return x, reference


def scores(x: Tensor, reference: Tensor, truth: Recording, peak: float | None) -> dict[str, float]:
    """SNR, PSNR and SSIM of a whole result; by magnitude, if only it is complex."""
    return _scores(x, reference, _peak(truth, peak))


def _peak(truth: Recording, given: float | None) -> float | None:
    """A picture file has a range, however dark the picture."""
    return 1.0 if given is None and truth.white != 1 else given


def _scores(x: Tensor, reference: Tensor, peak: float | None) -> dict[str, float]:
    if x.shape != reference.shape and x.squeeze().shape == reference.squeeze().shape:
        x, reference = x.squeeze(), reference.squeeze()
    while x.ndim > 2 and x.shape == reference.shape and 1 in x.shape:  # as BART's files have
        axis = x.shape.index(1)
        x, reference = x.squeeze(axis), reference.squeeze(axis)
    x = x.abs() if x.is_complex() and not reference.is_complex() else x
    found = {
        "SNR": snr(x, reference, ndim=reference.ndim),
        "PSNR": psnr(x, reference, peak=peak, ndim=reference.ndim),
    }
    if x.ndim > 1:
        found["SSIM"] = ssim(x, reference, peak=peak)
    return {name: float(value.mean()) for name, value in found.items()}


def formatted(found: dict[str, float]) -> str:
    return ", ".join(
        f"{name} {v:.4f}" if name == "SSIM" else f"{name} {v:.2f} dB" for name, v in found.items()
    )


def evaluate(
    file: Path, grey: bool, sensing: Callable[[Any], LinearOperator],
    instrument: Instrument, choice: Choice, batcher: Batcher, peak: float | None, **noise: Any,
) -> tuple[dict[str, float], str]:  # fmt: skip
    """The scores of an image that is measured and reconstructed, and how it was measured."""
    x = instrument._signal(truth := Recording(file))
    x = luminance(x) if grey and x.shape[:-2] == (3,) else x
    A = sensing(x.shape)
    y, sigma = simulate(A, x, **noise)
    scan = with_channels(Scan(y, A, sigma, header=instrument._header), truth, instrument, choice)
    estimate = batcher.solve(choice(instrument, scan.A), scan.y, scan.A, scan.sigma).x
    # A picture is scored as it would be shown.
    if not x.is_complex() and x.min() >= 0 and x.max() <= 1:
        estimate = estimate.real.clamp(0, 1)
    ratio = float(torch.as_tensor(A.measurements).float().mean()) / math.prod(A.ishape)
    return _scores(estimate, x, _peak(truth, peak)), f"{type(A).__name__} at {ratio:.0%}"
