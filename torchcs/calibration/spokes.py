"""Gradient delays of radial scans."""

import math
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, squared
from ..operators.sensing.nufft import NUFFT


def align_spokes(y: Any, A: NUFFT) -> tuple[Tensor, NUFFT]:
    """Correct 2-D radial data for gradient delays, and for a phase that follows the readout.

    Near the centre the spokes sample the same frequencies, so they must agree. This fits the shift
    (a symmetric matrix times a spoke's direction) and the phase (a vector times it) that make them
    agree best. Data that are not radial, or whose disagreement this does not halve, are unchanged.

    Args:
        y: `(..., spokes, samples)`.
        A: their single-coil operator.

    Returns:
        The corrected `y` and operator.

    Examples:
        >>> k = cs.masks.radial_trajectory(64, spokes=21)
        >>> late = k + 0.5 * (k[:, 1:2] - k[:, :1])
        >>> y = cs.NUFFT((32, 32), late)(cs.phantoms.shepp_logan(32))
        >>> y, A = cs.calibration.align_spokes(y, cs.NUFFT((32, 32), k))
        >>> bool((A.trajectory - late).abs().max() < 1e-3)
        True
    """
    y, size = checks.finite("y", A.check(y, adjoint=True)), A.trajectory.new_tensor(A.ishape)
    if A.ndim != 2 or A.trajectory.ndim != 3 or min(A.trajectory.shape[:2]) < 8:
        return y, A
    k = (A.trajectory.detach() * size).cpu().double()  # in steps of the grid
    direction = torch.nn.functional.normalize(k[:, -1] - k[:, 0], dim=1)
    along = (k * direction[:, None]).sum(2)
    if (k - along[..., None] * direction[:, None]).abs().max() > 1 or along[:, 0].max() > -2:
        return y, A

    # The innermost samples of some spokes, in a few combinations of the coils.
    spokes = torch.linspace(0, len(k) - 1, min(len(k), 31)).round().long()[:, None]
    inner = spokes, along[spokes[:, 0]].abs().topk(min(12, k.shape[1]), largest=False).indices
    data = y.detach().cpu().cdouble().reshape(-1, *k.shape[:2])[:, inner[0], inner[1]].flatten(1)
    _, singular, rows = torch.linalg.svd(data, full_matrices=False)
    data = (divide(singular, singular[0])[:8, None] * rows[:8]).unflatten(1, inner[1].shape)
    errors = torch.zeros(5, dtype=k.dtype, requires_grad=True)

    def corrections() -> tuple[Tensor, Tensor]:
        shift, phase = direction @ errors[[0, 1, 1, 2]].view(2, 2), direction @ errors[3:]
        return k + shift[:, None], torch.exp(1j * phase)[:, None]

    def disagreement() -> Tensor:
        """What no image within the field of view explains."""
        places, turn = corrections()
        places, values = places[inner].flatten(0, 1), (data * turn[spokes[:, 0]]).flatten(1).T
        overlap = torch.sinc(places[:, None] - places).prod(2) + 0.01 * torch.eye(len(places))
        parts = torch.view_as_real(values).flatten(1)
        return (squared(torch.linalg.solve(overlap, parts)).sum() + 1e-12).log()

    def evaluate() -> Tensor:
        loss = disagreement()
        (errors.grad,) = torch.autograd.grad(loss, errors)
        return loss.detach()

    search = torch.optim.LBFGS([errors], max_iter=25, line_search_fn="strong_wolfe")
    before = search.step(evaluate)
    with torch.no_grad():
        if not disagreement() < before - math.log(2):
            return y, A
        places, turn = corrections()
    return y * turn.to(y), NUFFT(A.ishape, places.to(size) / size)
