"""What can be learned about an operator by applying it."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import divide, generator, last_axes, norm, restrict, squared
from .core import LinearMap

_LANCZOS_STEPS = 20


def example(A: LinearMap, shape: Sequence[int] | None, dtype: torch.dtype | None = None) -> Tensor:
    """A zero input for `A`, on its device; complex if `A` makes real signals complex."""
    if shape is None and A.ishape is None:
        raise ValueError(f"{type(A).__name__} takes any size: give the shape of an input")
    own = [values for values in A.tensors() if values.ndim]
    double = any(values.dtype in (torch.float64, torch.complex128) for values in own)
    x = torch.zeros(
        checks.shape("shape", A.ishape if shape is None else shape),
        dtype=dtype or (torch.float64 if double else torch.float32),
        device=own[0].device if own else None,
    )
    with torch.no_grad():
        return x.to(A(x).dtype)


def largest_eigenvalue(A: LinearMap, x: Tensor) -> Tensor:
    """The largest eigenvalue of A^H A on signals like `x`, of shape `A.batch_shape`."""
    shape = x.shape[-A.ndim :]

    def compute() -> Tensor:
        spectrum = A.spectrum(x)
        if spectrum is None and A._bound is not None:
            return x.real.new_full(A.batch_shape, A._bound)
        if spectrum is None:
            with torch.no_grad():
                return _lanczos(A, x)
        if isinstance(spectrum.values, float):
            return x.real.new_full(A.batch_shape, spectrum.values)
        values = spectrum.values.detach()
        if not A.batch_shape:
            return values.amax()
        axes = spectrum.to(x.new_zeros(*A.batch_shape, *shape)).ndim - len(A.batch_shape)
        return values.amax(last_axes(min(axes, values.ndim))).expand(A.batch_shape)

    return A.cached(("norm", shape, x.dtype, x.device), compute)


def _lanczos(A: LinearMap, x: Tensor) -> Tensor:
    shape, axes = x.shape[-A.ndim :], last_axes(A.ndim)
    # One start for every item, so that an item's result does not depend on its batch mates.
    v = torch.randn(shape, generator=generator(0, "norm")).to(x)
    v = (v / v.norm()).expand(*A.batch_shape, *shape)
    previous, beta = torch.zeros_like(v), v.real.new_zeros(())
    diagonal, beside = [], []
    for _ in range(min(_LANCZOS_STEPS, math.prod(shape))):
        w = restrict(A.normal(v), v) - beta * previous
        alpha = (v.conj() * w).real.sum(axes, keepdim=True)
        w = w - alpha * v
        beta = squared(w).sum(axes, keepdim=True).sqrt()
        beta = beta * (beta > 1e-4 * alpha)  # the Krylov space is exhausted: the rest is rounding
        previous, v = v, divide(w, beta)
        diagonal.append(alpha.reshape(A.batch_shape))
        beside.append(beta.reshape(A.batch_shape))
    below = torch.stack(beside, -1)[..., :-1].diag_embed(-1)
    return torch.linalg.eigvalsh(torch.stack(diagonal, -1).diag_embed() + below)[..., -1]


def spread(A: LinearMap, y: Tensor, x: Tensor) -> Tensor:
    """Roughly, the largest eigenvalue of A A^H over the mean one, for each item of a flat batch.

    It says how hard an operator without a spectrum is to invert: a few for coils, tens for radial
    samples and rays, which crowd the low frequencies.
    """

    def compute() -> Tensor:
        probe = torch.randn(1, *y.shape[1:], dtype=y.dtype, generator=generator(0, "spread")).to(
            y.device
        )
        probe = probe if (sampled := A.sampled()) is None else probe * sampled
        with torch.no_grad():
            mean = divide(norm(A.run(probe, adjoint=True)), norm(probe)) ** 2
            return divide(largest_eigenvalue(A, x), mean).clamp(1, 1000)

    return A.cached(("spread", y.shape[1:], y.dtype, x.dtype), compute)


def dottest(A: LinearMap, shape: Sequence[int] | None = None, *, tol: float = 1e-8) -> float:
    """Check <A x, y> = <x, A^H y> on random signals in double precision.

    Args:
        A: the operator. If it makes real signals complex, the test signals are complex.
        shape: the shape of an input, which an operator of any size needs.
        tol: the largest relative mismatch that passes.

    Returns:
        The relative mismatch.

    Raises:
        AssertionError: if it is above `tol`.

    Examples:
        >>> cs.dottest(cs.Wavelet("db4"), (13, 17)) < 1e-10
        True
    """
    checks.instance("A", A, LinearMap, "cs.Matrix(matrix)")
    try:
        zero = example(A, shape, torch.float64)
    except RuntimeError:  # the operator's code is tied to single precision
        zero, tol = example(A, shape), max(tol, 1e-4)
    random = generator(0, "dottest")

    def draw(size: Sequence[int]) -> Tensor:
        return torch.randn(tuple(size), dtype=zero.dtype, generator=random).to(zero.device)

    with torch.no_grad():
        x = draw((*A.batch_shape, *zero.shape))
        Ax = A(x)
        y = draw(Ax.shape)
        AHy = A.run(y, adjoint=True)
    if AHy.shape != x.shape:
        raise AssertionError(f"the adjoint gives shape {tuple(AHy.shape)}, not {tuple(x.shape)}")
    left, right = (y.conj() * Ax).sum(), (AHy.conj() * x).sum()
    # The size that such a product typically has; the product itself can be near zero by chance.
    typical = Ax.norm() + AHy.norm()
    mismatch = float(divide((left - right).abs(), typical))
    if not mismatch <= tol:
        raise AssertionError(
            f"{type(A).__name__} fails the dot test: <Ax, y> = {left.item():.6g} but "
            f"<x, A^H y> = {right.item():.6g}, a relative mismatch of {mismatch:.1e}"
        )
    return mismatch


def live_rows(A: LinearMap, x: Tensor) -> Tensor:
    """Which outputs can be nonzero for signals like `x`: not a difference across the border."""
    shape = x.shape[-A.ndim :]

    def compute() -> Tensor:
        probe = torch.randn(2, *shape, generator=generator(0, "rows")).to(x)
        with torch.no_grad():
            return (A(probe) != 0).any(0)

    return A.cached(("rows", shape, x.dtype, x.device), compute)


def as_matrix(A: LinearMap, x: Tensor) -> Tensor:
    """The dense `(rows, columns)` matrix of a shared operator, on signals like `x`."""
    size = x.numel()
    room = (A(x).nbytes + x.nbytes) * size
    checks.fits_in_memory(f"{type(A).__name__} as a dense matrix", room, "use a smaller signal")
    return A(torch.eye(size, dtype=x.dtype, device=x.device).view(size, *x.shape)).flatten(1).T
