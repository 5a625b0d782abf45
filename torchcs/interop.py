"""Operators to and from SciPy, PyLops, SigPy, ASTRA and DeepInverse, imported on use.

An operator that comes from a NumPy library runs on the CPU, item by item, and is differentiable
in its input. Those libraries see ours in double precision, and as complex if they make real signals
complex.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import _checks as checks
from ._tensors import complex_type
from .operators.base import LinearOperator
from .operators.probes import example

__all__ = [
    "from_astra",
    "from_deepinv",
    "from_pylops",
    "from_scipy",
    "from_sigpy",
    "to_deepinv",
    "to_pylops",
    "to_scipy",
    "to_sigpy",
]

_Function = Callable[[np.ndarray], np.ndarray]


class _OnArrays(LinearOperator):
    """A pair of functions on NumPy arrays of one item each."""

    def __init__(
        self,
        forward: _Function,
        adjoint: _Function,
        ishape: Sequence[int],
        oshape: Sequence[int],
        complex_valued: bool,
    ) -> None:
        super().__init__(tuple(map(int, ishape)), tuple(map(int, oshape)))
        self._functions, self._complex = (forward, adjoint), complex_valued

    def _each(self, x: Tensor, adjoint: bool) -> Tensor:
        if x.is_complex() and not self._complex:  # a real operator might drop the imaginary part
            return torch.complex(self._each(x.real, adjoint), self._each(x.imag, adjoint))
        given, made = (self.oshape, self.ishape) if adjoint else (self.ishape, self.oshape)
        x = x.to(complex_type(x.dtype)) if self._complex else x
        items = x.detach().cpu().resolve_conj().resolve_neg().reshape(-1, *given).numpy()
        results = torch.from_numpy(
            np.stack([self._functions[adjoint](item.copy()) for item in items])
        )
        return results.to(x.device, x.dtype).reshape(*x.shape[: -len(given)], *made)

    def forward(self, x: Tensor) -> Tensor:
        return self._each(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._each(y, adjoint=True)


def _on_arrays(
    A: LinearOperator, shape: Sequence[int] | None
) -> tuple[_Function, _Function, Any, Any, Any]:
    """`A` and its adjoint on arrays, with the input shape, the output shape and the type."""
    checks.instance("A", A, LinearOperator, "cs.Fourier(mask)")
    if A.batch_shape:
        raise ValueError(f"A must be one operator, got batch shape {A.batch_shape}")
    x = example(A, shape, torch.float64)
    oshape = tuple(A(x).shape)

    def wrapped(operator: LinearOperator, given: Sequence[int]) -> _Function:
        def call(array: np.ndarray) -> np.ndarray:
            values = checks.tensor("x", np.asarray(array, np.result_type(array, np.float32)))
            with torch.no_grad():
                image = operator(values.reshape(tuple(given)).to(x.device))
                return image.cpu().resolve_conj().numpy()

        return call

    return wrapped(A, x.shape), wrapped(A.H, oshape), tuple(x.shape), oshape, x.cpu().numpy().dtype


def to_scipy(A: LinearOperator, shape: Sequence[int] | None = None) -> Any:
    """A `scipy.sparse.linalg.LinearOperator` on flattened signals; `shape` as for `dottest`.

    Examples:
        >>> cs.interop.to_scipy(cs.Gradient(), shape=(4, 4)).shape
        (32, 16)
    """
    from scipy.sparse import linalg

    forward, adjoint, ishape, oshape, dtype = _on_arrays(A, shape)
    size = math.prod(oshape), math.prod(ishape)
    return linalg.LinearOperator(
        size, lambda x: forward(x).ravel(), lambda y: adjoint(y).ravel(), dtype=dtype
    )


def from_scipy(
    operator: Any, ishape: Sequence[int] | None = None, oshape: Sequence[int] | None = None
) -> LinearOperator:
    """From a SciPy `LinearOperator` or sparse matrix; signals are vectors unless shapes are given.

    Examples:
        >>> import scipy.sparse
        >>> cs.interop.from_scipy(scipy.sparse.eye(2, 4), ishape=(2, 2))(torch.eye(2))
        tensor([1., 0.])
    """
    from scipy.sparse import linalg

    operator = operator if hasattr(operator, "rmatvec") else linalg.aslinearoperator(operator)
    ishape, oshape = ishape or operator.shape[1:], oshape or operator.shape[:1]
    if (math.prod(oshape), math.prod(ishape)) != tuple(operator.shape):
        raise ValueError(
            f"ishape {ishape} and oshape {oshape} do not fit a matrix of shape {operator.shape}"
        )
    functions = (lambda x: operator.matvec(x.ravel())), (lambda y: operator.rmatvec(y.ravel()))
    return _OnArrays(*functions, ishape, oshape, np.dtype(operator.dtype).kind == "c")


def to_pylops(A: LinearOperator, shape: Sequence[int] | None = None) -> Any:
    """A `pylops.LinearOperator` with `dims` and `dimsd` set; `shape` as for `dottest`."""
    forward, adjoint, ishape, oshape, dtype = _on_arrays(A, shape)

    class FromTorchcs(checks.optional("pylops", "peers").LinearOperator):  # type: ignore[misc]
        def _matvec(self, x: np.ndarray) -> np.ndarray:
            return forward(x).ravel()

        def _rmatvec(self, y: np.ndarray) -> np.ndarray:
            return adjoint(y).ravel()

    return FromTorchcs(dtype=dtype, dims=ishape, dimsd=oshape)


def from_pylops(operator: Any) -> LinearOperator:
    """From a `pylops.LinearOperator`, with its `dims` and `dimsd` as shapes."""
    return from_scipy(operator, operator.dims, operator.dimsd)


def to_sigpy(A: LinearOperator, shape: Sequence[int] | None = None) -> Any:
    """A `sigpy.linop.Linop`; `shape` as for `dottest`."""

    class FromTorchcs(checks.optional("sigpy.linop", "peers").Linop):  # type: ignore[misc]
        def __init__(
            self, forward: _Function, adjoint: _Function, ishape: Any, oshape: Any
        ) -> None:
            super().__init__(oshape, ishape)
            self.functions = forward, adjoint

        def _apply(self, input: np.ndarray) -> np.ndarray:
            return self.functions[0](input)

        def _adjoint_linop(self) -> Any:
            return FromTorchcs(self.functions[1], self.functions[0], self.oshape, self.ishape)

    return FromTorchcs(*_on_arrays(A, shape)[:4])


def from_sigpy(operator: Any) -> LinearOperator:
    """From a `sigpy.linop.Linop`."""
    complex_valued = np.iscomplexobj(operator(np.ones(operator.ishape)))
    return _OnArrays(operator, operator.H, operator.ishape, operator.oshape, complex_valued)


def from_astra(
    projections: dict[str, Any], volume: dict[str, Any], kind: str | None = None
) -> LinearOperator:
    """ASTRA's projector for any of its geometries, in single precision.

    Args:
        projections, volume: from `astra.create_proj_geom` and `astra.create_vol_geom`.
        kind: the projector's type; by default the CPU's line model, and "cuda3d" in 3-D.

    Shapes: `(..., [slices,] rows, columns)` to `(..., [detector rows,] angles, detectors)`.
    """
    astra = checks.optional("astra", "astra")
    flat = "line_fanflat" if projections["type"].startswith("fanflat") else "line"
    kind = kind or ("cuda3d" if "GridSliceCount" in volume else flat)
    projector = astra.OpTomo(astra.create_projector(kind, projections, volume))
    return _OnArrays(projector.FP, projector.BP, projector.vshape, projector.sshape, False)


def _as_channels(x: Tensor, pairs: bool) -> Tensor:
    return (
        torch.stack([x.real, x.imag if x.is_complex() else torch.zeros_like(x)], 1) if pairs else x
    )


def _as_complex(x: Tensor, pairs: bool) -> Tensor:
    return torch.complex(*x.unbind(1)) if pairs else x


def to_deepinv(A: LinearOperator, complex_channels: bool = False) -> Any:
    """A `deepinv.physics.LinearPhysics`.

    Args:
        A: the operator. Images are `(batch, channels, *A.ishape)`, and real.
        complex_channels: instead, the two channels of images and measurements are the real and
            imaginary parts, as in DeepInverse's MRI.
    """
    pairs = complex_channels

    def forward(x: Tensor, **_: Any) -> Tensor:
        return _as_channels(A(_as_complex(x, pairs)), pairs)

    def adjoint(y: Tensor, **_: Any) -> Tensor:
        return _as_channels(A.H(_as_complex(y, pairs)), pairs).real

    physics = checks.optional("deepinv.physics", "peers").LinearPhysics(
        A=forward, A_adjoint=adjoint
    )
    physics.operator = A  # so that moving the physics moves the operator
    return physics


class _OnPhysics(LinearOperator):
    def __init__(self, physics: Any, shape: Sequence[int], pairs: bool) -> None:
        own = next(iter([*physics.buffers(), *physics.parameters()]), torch.zeros(()))
        with torch.no_grad():
            y = physics.A(_as_channels(torch.zeros(1, *shape, device=own.device), pairs))
        super().__init__(shape, _as_complex(y, pairs).shape[1:])
        self.physics, self._pairs = physics, pairs

    def _call(self, function: Any, x: Tensor, given: Sequence[int], made: Sequence[int]) -> Tensor:
        items = _as_channels(x.reshape(-1, *given), self._pairs)
        return _as_complex(function(items), self._pairs).reshape(*x.shape[: -len(given)], *made)

    def forward(self, x: Tensor) -> Tensor:
        return self._call(self.physics.A, x, self.ishape, self.oshape)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._call(self.physics.A_adjoint, y, self.oshape, self.ishape)


def from_deepinv(
    physics: Any, shape: Sequence[int], complex_channels: bool = False
) -> LinearOperator:
    """From a `deepinv.physics.LinearPhysics`, on its device.

    Args:
        physics: the physics; its noise model is not used.
        shape: one image, `(channels, H, W)`.
        complex_channels: instead, `shape` is `(H, W)`, and the physics's two channels become
            complex numbers.
    """
    return _OnPhysics(physics, checks.shape("shape", shape), complex_channels)
