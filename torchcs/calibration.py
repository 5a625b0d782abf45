"""What a reconstruction needs besides the data: coil maps, fewer coils, the noise level."""

import math
from typing import Any

import torch
from torch import Tensor

from . import _checks as checks
from ._tensors import divide, last_axes, squared
from .operators.base import LinearOperator
from .operators.sensing.fourier import fft
from .operators.sensing.nufft import NUFFT
from .solvers.noise import with_estimated_noise
from .solvers.problem import DOMAINS, pose

__all__ = [
    "align_spokes",
    "compress_coils",
    "espirit",
    "espirit_off_grid",
    "estimate_noise",
    "sampling_mask",
]

_CHUNK = 2**22  # entries of the pixels' coil matrices that are held at once


def _kspace(kspace: Any, ndim: int) -> Tensor:
    data = checks.coefficients(
        "kspace", checks.signal("kspace", kspace), checks.integer("ndim", ndim) + 1
    )
    return data.to(data.dtype.to_complex())


def sampling_mask(kspace: Any, ndim: int = 2) -> Tensor:
    """Where zero-filled `(..., coils, *shape)` has a sample in any coil: `(..., *shape)`.

    Examples:
        >>> cs.calibration.sampling_mask(torch.tensor([[[0.0, 1.0]], [[0.0, 0.0]]]))
        tensor([[False,  True]])
    """
    return (_kspace(kspace, ndim) != 0).any(-ndim - 1)


def _centre(data: Tensor, largest: int) -> Tensor:
    """The fully sampled box around DC of `(coils, *shape)`, grown side by side."""
    mask = (data != 0).any(0)
    sides = [1] * mask.ndim

    def box(sides: list[int]) -> tuple[slice, ...]:
        return tuple(slice(n // 2 - s // 2, n // 2 - s // 2 + s) for n, s in zip(mask.shape, sides))

    for _ in range(largest - 1):
        for axis, n in enumerate(mask.shape):
            wider = [s + (a == axis) for a, s in enumerate(sides)]
            sides = wider if wider[axis] <= n and mask[box(wider)].all() else sides
    return data[(slice(None), *box(sides))]


def espirit(
    kspace: Any, ndim: int = 2, *, sets: int = 1, center: int = 24, kernel: int = 6,
    threshold: float = 0.02, crop: float = 0.8,
) -> Tensor:  # fmt: skip
    """Coil maps from the fully sampled centre of k-space, by ESPIRiT (Uecker et al. 2014).

    Args:
        kspace: centred and zero-filled, `(..., coils, *shape)`.
        ndim: 2 or 3.
        sets: how many sets of maps. Two handle an object that is larger than the field of view.
        center: the largest side of the calibration region.
        kernel: the side of the k-space kernels; at most half of the region's.
        threshold: keeps the kernels whose singular value is above this fraction of the largest.
        crop: the maps are zero where their eigenvalue is below this.

    Returns:
        `(..., coils, *shape)` with unit norm over the coils, or `(..., sets, coils, *shape)` for
        more than one set.

    Examples:
        >>> full = cs.SENSE(torch.ones(48, 48), cs.phantoms.coil_maps((48, 48), 4))
        >>> cs.calibration.espirit(full(cs.phantoms.shepp_logan(48))).shape
        torch.Size([4, 48, 48])
    """
    data = _kspace(kspace, ndim)
    if data.ndim > ndim + 1:
        options: dict[str, Any] = {
            "center": center,
            "kernel": kernel,
            "threshold": threshold,
            "crop": crop,
        }
        return torch.stack([espirit(item, ndim, sets=sets, **options) for item in data])
    coils, shape = len(data), data.shape[1:]
    checks.integer("sets", sets, 1, coils)
    region = _centre(data, checks.integer("center", center))
    if any(side < min(6, n) for side, n in zip(region.shape[1:], shape)):
        raise ValueError(
            f"kspace has a fully sampled centre of only {tuple(region.shape[1:])}, "
            "and ESPIRiT needs 6 along each axis; check that it is centred, or give the maps"
        )
    sides = [max(min(checks.integer("kernel", kernel), side // 2), 1) for side in region.shape[1:]]

    # The row space of all patches of the region, as a projector on patches.
    patches = region / region.abs().max()
    for axis, side in enumerate(sides, 1):
        patches = patches.unfold(axis, side, 1)
    rows = patches.movedim(0, ndim).reshape(-1, coils * math.prod(sides))
    _, singular, kernels = torch.linalg.svd(rows, full_matrices=False)
    kernels = kernels[singular > checks.positive("threshold", threshold, most=1) * singular[0]]
    kernels = kernels.unflatten(1, (coils, *sides))

    # In the image that projector is one small matrix a pixel, a trigonometric polynomial.
    lags, axes = [2 * side - 1 for side in sides], last_axes(ndim)
    coarse = torch.fft.ifftn(kernels, lags, axes, norm="forward")
    matrices = torch.fft.fftn(
        torch.einsum("ka...,kb...->ab...", coarse, coarse.conj()), dim=axes, norm="forward"
    )
    waves = [
        torch.exp(
            2j
            * math.pi
            / n
            * (torch.arange(n) - n // 2)[:, None].double()
            * torch.fft.fftfreq(m, 1 / m)
        ).to(data)
        for n, m in zip(shape, lags)
    ]
    # The phase is arbitrary. That of the coils' strongest combination is smooth everywhere.
    reference = torch.linalg.svd(region.flatten(1), full_matrices=False).U[:, 0]
    pieces = []
    for first in waves[0].split(max(_CHUNK // (coils**2 * math.prod(shape[1:])), 1)):
        piece = matrices / math.prod(sides)
        for wave in (first, *waves[1:]):
            piece = torch.tensordot(piece, wave, ([2], [1]))
        values, vectors = torch.linalg.eigh(piece.movedim((0, 1), (-2, -1)))
        values, vectors = values[..., -sets:].flip(-1), vectors[..., -sets:].flip(-1)
        turned = vectors * (reference.conj() @ vectors).sgn().conj().unsqueeze(-2)
        pieces.append(
            turned * (values > checks.positive("crop", crop, zero=True, most=1)).unsqueeze(-2)
        )
    maps = torch.cat(pieces).movedim((-1, -2), (0, 1)).contiguous()
    return maps[0] if sets == 1 else maps


def espirit_off_grid(y: Any, A: NUFFT, **options: Any) -> Tensor:
    """Coil maps `(..., coils, *shape)` for non-Cartesian `y`, `(..., coils, *points)`.

    The samples are gridded with the single-coil operator `A`, and calibrated on the part of k-space
    that they cover without gaps. `options` go to `espirit`.
    """
    density = A.density()
    covered = round(float(density[density < 0.8].sum()) ** (1 / A.ndim))
    options = {"center": min(max(covered, 16), 24), **options}
    return espirit(fft(A.first_guess(A.check(y, adjoint=True)), A.ndim), A.ndim, **options)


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


def compress_coils(kspace: Any, coils: int, ndim: int = 2) -> Tensor:
    """The strongest `coils` combinations of the coils, by principal components.

    Shapes: `(..., all coils, *samples)` to `(..., coils, *samples)`, with `ndim` axes of samples.
    White noise stays white. Estimate the maps afterwards.

    Examples:
        >>> cs.calibration.compress_coils(torch.randn(8, 16, 16), 3).shape
        torch.Size([3, 16, 16])
    """
    data = _kspace(kspace, ndim)
    flat = data.flatten(-ndim)
    checks.integer("coils", coils, 1, flat.shape[-2])
    unit = flat / squared(flat).amax((-2, -1), keepdim=True).sqrt()
    mixing = torch.linalg.eigh(unit @ unit.mH).eigenvectors.flip(-1)[..., :coils]
    return (mixing.mH @ flat).unflatten(-1, data.shape[-ndim:])


def estimate_noise(y: Any, A: LinearOperator, domain: str | None = None) -> Tensor:
    """The noise level that `sigma="auto"` uses: one per item of `y`, `(..., *A.oshape)`.

    Whatever the operator cannot explain counts as noise. Noise that is far below the error of any
    reconstruction cannot be told from it, and matters as little.

    Examples:
        >>> A = cs.SpreadSpectrum((64, 64), 0.4, seed=0)
        >>> y, _ = cs.simulate(A, cs.phantoms.shepp_logan(64), sigma=0.05, seed=0)
        >>> cs.calibration.estimate_noise(y, A, domain="real").round(decimals=2)
        tensor(0.0500)
    """
    problem = pose(y, A, 0, None, checks.choice("domain", domain, (*DOMAINS, None)))
    return (with_estimated_noise(problem).sigma * problem.scale * problem.gain).reshape(
        problem.batch
    )
