"""The cosparse analysis model (Nam et al. 2013): counts, uniqueness and recovery conditions.

`analysis` is an operator Omega with p rows, on signals of d entries. A cosupport is a boolean
tensor shaped like Omega x. Outputs that are always zero, such as the differences across the border
in `Gradient(periodic=False)`, are not rows.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from . import _checks as checks
from ._tensors import each, generator, last_axes, matvec
from .engine.analysis import largest_gain
from .engine.problem import pose
from .engine.quadratic import Quadratic
from .operators.analysis.differences import Gradient
from .operators.base import LinearOperator
from .operators.probes import as_matrix, example, live_rows

__all__ = [
    "analysis_erc",
    "cosparsity",
    "cosupport",
    "debias",
    "kappa",
    "kappa_bounds",
    "measurements_needed",
    "random_cosparse",
    "random_tight_frame",
    "subspace_dimension",
    "synthesis_erc",
]


def cosupport(x: Any, analysis: LinearOperator, tol: float | None = None) -> Tensor:
    """Where Omega x is zero: at most `tol` times its largest entry (by default, rounding error).

    Examples:
        >>> cs.cosparsity.cosupport(torch.tensor([1.0, 1.0, 2.0]), cs.Gradient(1, periodic=False))
        tensor([[ True, False, False]])
    """
    x = checks.finite("x", checks.signal("x", x))
    size = analysis(x).abs()
    tol = 100 * torch.finfo(x.dtype).eps if tol is None else checks.positive("tol", tol, zero=True)
    return (size <= tol * size.amax(last_axes(analysis.odim), keepdim=True)) & live_rows(
        analysis, x
    )


def cosparsity(x: Any, analysis: LinearOperator, tol: float | None = None) -> Tensor:
    """The size of the cosupport, p - ||Omega x||_0, for each signal.

    Examples:
        >>> cs.cosparsity.cosparsity(cs.phantoms.shepp_logan(256), cs.Gradient(periodic=False))
        tensor(128014)
    """
    return cosupport(x, analysis, tol).sum(last_axes(analysis.odim))


def _rows(analysis: LinearOperator, cosupport: Any) -> tuple[Tensor, Tensor]:
    """The dense rows inside and outside one cosupport."""
    inside = checks.tensor("cosupport", cosupport).bool()
    x = analysis.H(inside.double()).real
    if x.ndim != analysis.ndim:
        raise ValueError(f"cosupport must be that of one signal, got shape {tuple(inside.shape)}")
    rows = as_matrix(analysis, x)
    return rows[inside.flatten()], rows[(~inside & live_rows(analysis, x)).flatten()]


def subspace_dimension(analysis: LinearOperator, cosupport: Any) -> int:
    """The dimension of the signals that are zero on this cosupport.

    For a `Gradient` that is the number of connected regions, at any size. Otherwise it takes the
    rank of a dense matrix.

    Examples:
        >>> D = cs.Gradient(periodic=False)
        >>> cs.cosparsity.subspace_dimension(D, cs.cosparsity.cosupport(torch.eye(2), D))
        4
    """
    if not isinstance(analysis, Gradient):
        rows, _ = _rows(analysis, cosupport)
        return rows.shape[1] - (int(torch.linalg.matrix_rank(rows, rtol=1e-6)) if len(rows) else 0)
    from scipy.sparse import coo_array, csgraph

    inside = checks.tensor("cosupport", cosupport).bool().cpu()
    analysis.check(inside.double(), adjoint=True, name="cosupport")
    pixels = torch.arange(inside[0].numel(), dtype=torch.float64).view(inside.shape[1:])
    ends = [
        end.expand_as(inside)[inside].long().numpy() for end in (pixels, pixels + analysis(pixels))
    ]
    edges = coo_array((torch.ones(len(ends[0])).numpy(), ends), shape=(pixels.numel(),) * 2)
    return int(csgraph.connected_components(edges, directed=False)[0])


def kappa(d: int, cosparsity: int) -> int:
    """The largest subspace dimension at this cosparsity, for rows in general position.

    Examples:
        >>> cs.cosparsity.kappa(200, 180)
        20
    """
    return max(checks.integer("d", d) - checks.integer("cosparsity", int(cosparsity), 0), 0)


def kappa_bounds(d: int, cosparsity: int) -> tuple[int, int]:
    """The least and most that kappa can be for the 2-D differences of a square of d pixels.

    These are d - l / 2 - sqrt(l / 2), less 1 and plus 1 / 2, rounded down; l is at least 5.

    Examples:
        >>> cs.cosparsity.kappa_bounds(256 * 256, 128014)
        (1275, 1276)
    """
    rows = round(2 * (checks.integer("d", d) - math.sqrt(d)))
    half = checks.integer("cosparsity", int(cosparsity), 5, rows) / 2
    middle = d - half - math.sqrt(half)
    return max(math.floor(middle - 1), 1), math.floor(middle + 0.5)


def measurements_needed(kappa: int, known_cosupport: bool = False) -> int:
    """How many generic measurements make a cosparse signal unique: 2 kappa, or kappa.

    Examples:
        >>> cs.cosparsity.measurements_needed(1276)
        2552
    """
    return checks.integer("kappa", kappa, 0) * (1 if known_cosupport else 2)


def _dense(A: LinearOperator) -> Tensor:
    if A.batch_shape:
        raise ValueError(f"A must be one operator, got batch shape {A.batch_shape}")
    return as_matrix(A, example(A, None, torch.float64).real)


def analysis_erc(A: LinearOperator, analysis: LinearOperator, cosupport: Any) -> float:
    """The analysis recovery condition ||Omega_out N (Omega_in N)^+||_(1 -> 1), for real signals.

    N spans the null space of A. Below 1, analysis l1 recovers every signal with this cosupport, and
    so does GAP with a larger selection factor. It is infinite if such signals are not determined.

    Examples:
        >>> D, x = cs.Gradient(1, periodic=False), (torch.arange(16) < 8).float()
        >>> A = cs.Gaussian((16,), 0.9, seed=0)
        >>> cs.cosparsity.analysis_erc(A, D, cs.cosparsity.cosupport(x, D)) < 1
        True
    """
    inside, outside = _rows(analysis, cosupport)
    M = _dense(A)
    _, singular, basis = torch.linalg.svd(torch.cat([M.real, M.imag]) if M.is_complex() else M)
    null = basis[int((singular > 1e-10 * singular[0]).sum()) :].T.to(inside.dtype)
    if len(outside) == 0 or null.shape[1] == 0:
        return 0.0
    Q, R = torch.linalg.qr(inside @ null)
    if len(R) < null.shape[1] or R.diagonal().abs().min() <= 1e-10 * R.diagonal().abs().max():
        return math.inf
    leak = torch.linalg.solve_triangular(R, outside @ null, upper=True, left=False) @ Q.mH
    return float(leak.abs().sum(0).max())


def synthesis_erc(A: LinearOperator, support: Any) -> float:
    """Tropp's exact recovery condition ||A_in^+ A_out||_(1 -> 1); below 1, l1 and OMP succeed.

    For a dictionary D, pass `A @ D`. `support` is boolean, of shape `A.ishape`.

    Examples:
        >>> cs.cosparsity.synthesis_erc(cs.Matrix(torch.tensor([[1.0, 0.5]])), [True, False])
        0.5
    """
    M, inside = _dense(A), checks.tensor("support", support).bool()
    if tuple(inside.shape) != tuple(A.ishape):
        raise ValueError(f"support has shape {tuple(inside.shape)}, but A needs {A.ishape}")
    chosen, others = M[:, inside.flatten()], M[:, ~inside.flatten()]
    if chosen.numel() and torch.linalg.matrix_rank(chosen) < chosen.shape[1]:
        return math.inf
    return float((torch.linalg.pinv(chosen) @ others).abs().sum(0).max()) if others.numel() else 0.0


def random_tight_frame(p: int, d: int, seed: int | None = None) -> Tensor:
    """A random `(p, d)` matrix in float64 with unit rows and Omega^T Omega = (p / d) I.

    Examples:
        >>> frame = cs.cosparsity.random_tight_frame(6, 3, seed=0)
        >>> torch.allclose(frame.T @ frame, 2 * torch.eye(3).double())
        True
    """
    shape = checks.integer("p", p, checks.integer("d", d)), d
    frame = torch.randn(shape, dtype=torch.float64, generator=generator(seed, "frame"))
    for _ in range(2000):  # alternate between the nearest tight frame and the nearest unit rows
        values, vectors = torch.linalg.eigh(frame.T @ frame * (d / p))
        if (values - 1).abs().max() < 1e-10:
            break
        frame = frame @ (vectors * values.rsqrt()) @ vectors.T
        frame = frame / frame.norm(dim=1, keepdim=True)
    return frame


def random_cosparse(
    analysis: LinearOperator,
    cosparsity: int,
    shape: Sequence[int] | None = None,
    batch: Sequence[int] = (),
    seed: int | None = None,
) -> Tensor:
    """Gaussian signals in float64, each projected so that `cosparsity` random rows are zero.

    Args:
        analysis: Omega.
        cosparsity: how many rows are drawn. Dependent rows may add further zeros.
        shape: the shape of a signal, for an operator of any size.
        batch: the leading axes of the result.
        seed: fixes the draw.

    Examples:
        >>> frame = cs.Matrix(cs.cosparsity.random_tight_frame(12, 8, seed=0))
        >>> cs.cosparsity.cosparsity(cs.cosparsity.random_cosparse(frame, 5, seed=0), frame)
        tensor(5)
    """
    zero, random = example(analysis, shape, torch.float64).real, generator(seed, "cosparse")
    rows = as_matrix(analysis, zero)[live_rows(analysis, zero).flatten()]
    checks.integer("cosparsity", cosparsity, 0, len(rows))
    chosen = rows[torch.rand(*batch, len(rows), generator=random).argsort(-1)[..., :cosparsity]]
    chosen = torch.cat([chosen.real, chosen.imag], -2) if chosen.is_complex() else chosen
    v = torch.randn(*batch, zero.numel(), dtype=zero.dtype, generator=random).to(zero.device)
    # By QR: the SVD can fail on a tight frame, whose singular values repeat.
    seen = matvec(chosen, v).unsqueeze(-1).cpu()
    fit = torch.linalg.lstsq(chosen.cpu(), seen, rcond=1e-10, driver="gelsy").solution
    x = v - fit.squeeze(-1).to(v.device)
    if (x.norm(dim=-1) < 1e-8 * v.norm(dim=-1)).any():
        raise ValueError(f"cosparsity={cosparsity} leaves only the zero signal; lower it")
    return x.unflatten(-1, zero.shape)


def debias(
    y: Any,
    A: LinearOperator,
    analysis: LinearOperator,
    cosupport: Any,
    *,
    domain: str | None = None,
) -> Tensor:
    """The signal that fits `y` best among those that are zero on `cosupport`.

    Shapes: `(..., *A.oshape)` and a cosupport for each item, or one for all, to `(..., *A.ishape)`.

    Examples:
        >>> D = cs.Gradient(1, periodic=False)
        >>> A = cs.Matrix(torch.eye(3))
        >>> x = cs.cosparsity.debias(torch.tensor([1.0, 3.0, 7.0]), A, D, [[True, False, False]])
        >>> x.round(decimals=5)
        tensor([2., 2., 7.])
    """
    problem = pose(y, A, 0, None, checks.choice("domain", domain, ("real", "complex", None)))
    x, batch = torch.zeros_like(problem.backprojection), problem.batch
    shape = analysis(x).shape
    inside = checks.tensor("cosupport", cosupport).to(x.device)
    if tuple(inside.shape) not in (shape[1:], (*batch, *shape[1:])):
        raise ValueError(
            f"cosupport has shape {tuple(inside.shape)}, but Omega x has {(*batch, *shape[1:])}"
        )
    weights = inside.expand(*batch, *shape[1:]).reshape(shape).to(x.real.dtype)
    fit = Quadratic(
        problem, analysis, 1e3 / largest_gain(analysis, x) + 0 * problem.sigma, weights=weights
    )
    pull = torch.zeros_like(x)
    for _ in range(6):  # the method of multipliers on Omega_in x = 0
        fit.target = pull
        x = fit.solve_densely(x) if x[0].numel() <= 1024 else fit.solve(x, 0 * x, 2000, 1e-4)[0]
        pull = pull - fit.penalty(x)
    return (x * each(problem.scale, x)).reshape(*batch, *x.shape[1:])
