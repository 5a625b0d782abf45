"""A batch of inverse problems, checked and brought to unit size."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from .. import _checks as checks
from .._tensors import (
    as_real,
    broadcast,
    complex_type,
    dot,
    each,
    has_values,
    like,
    norm,
    restrict,
    scaled,
)
from ..kernels.buffers import widen_heap
from ..operators.base import LinearOperator, Shape
from ..operators.probes import largest_eigenvalue, spread
from .diagonal import Diagonal

DOMAINS = ("real", "nonnegative", "complex")


class remembered:
    """`functools.cached_property` without its lock, which `torch.compile` cannot trace."""

    def __init__(self, compute: Any) -> None:
        self.compute, self.__doc__ = compute, compute.__doc__

    def __get__(self, problem: Any, owner: type) -> Any:
        if problem is None:
            return self
        value = problem.__dict__[self.compute.__name__] = self.compute(problem)
        return value


@dataclass
class Problem:
    """y = A x + noise for a flat batch, in units where ||A|| = 1 and A^H y has unit rms.

    This is all that a solver's `init` and `step` see. Every tensor has the batch as first axis.

    Attributes:
        y: the measurements.
        backprojection: A^H y, in the domain's field.
        sigma: the noise's standard deviation.
        measurements: how many entries of `y` are measured.
        scale: what one unit of x is in the caller's units.
        gain: the norm of the caller's operator.
        x0: the caller's first guess, if any.
        domain: "real", "nonnegative" or "complex".
        noiseless: whether sigma is the plain number zero.
        batch: the caller's batch shape.
        slack: the share of the noise's norm that the residual may have.
        settled: whether the step is being differentiated at its fixed point.
        iterative: whether the operator's spectrum must not be used.
        least_noise: the noise that a trained network's weights allow for, even at `sigma=0`.
    """

    operator: LinearOperator
    y: Tensor
    backprojection: Tensor
    sigma: Tensor
    measurements: Tensor
    scale: Tensor
    gain: Tensor
    x0: Tensor | None
    domain: str
    noiseless: bool
    batch: Shape
    slack: Tensor | float = 1.0
    settled: bool = False
    iterative: bool = False
    least_noise: float = 0.0

    def forward(self, x: Tensor) -> Tensor:
        """A x."""
        return self.operator.run(x * each(1 / self.gain, x), adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        """A^H y, in the domain's field."""
        x = restrict(self.operator.run(y, adjoint=True), self.backprojection)
        return x * each(1 / self.gain, x)

    def gram(self, x: Tensor) -> Tensor:
        """A^H A x, in the domain's field."""
        return restrict(self.operator.normal(x), x) * each(self.gain**-2, x)

    def residual(self, x: Tensor) -> Tensor:
        """||A x - y||."""
        return norm(self.forward(x) - self.y)

    def constrain(self, x: Tensor) -> Tensor:
        """The nearest image in the domain."""
        return x.clamp(min=0) if self.domain == "nonnegative" else x

    @property
    def start(self) -> Tensor:
        """The caller's first guess, or else the operator's, or else the back-projection."""
        return self._unaided if self.x0 is None else self.x0

    @property
    def _unaided(self) -> Tensor:
        """The start without `x0`, which may be flat or faint and so is no measure of the image."""
        guess = self.operator.first_guess(self.y * each(self.gain, self.y))
        x = self.backprojection
        return x if guess is None else restrict(guess, x).to(x.dtype)

    @remembered
    def epsilon(self) -> Tensor:
        """The noise bound: the mean of ||noise||^2 plus two standard deviations, rooted."""
        spread = self.measurements if self.y.is_complex() else 2 * self.measurements
        return self.slack * self.sigma * (self.measurements + 2 * spread.sqrt()).sqrt()

    @remembered
    def noise_power(self) -> Tensor:
        """sigma^2 as a penalty's weight should see it.

        A real image takes half of complex noise. And the fewer the measurements, the less noise
        comes back into each pixel, so the best weight falls with the root of their share.
        """
        share = (self.measurements / self.backprojection[0].numel()).clamp(max=1)
        halved = self.y.is_complex() and self.domain != "complex"
        return (self.sigma**2 + self.least_noise**2) * share.sqrt() * (0.5 if halved else 1.0)

    @remembered
    def spectrum(self) -> Diagonal | None:
        """The problem along the eigenvectors of A^H A, if the operator knows them."""
        spectrum = None if self.iterative else self.operator.spectrum(self.backprojection)
        return None if spectrum is None else Diagonal.of(spectrum, self.backprojection, self.gain)

    @remembered
    def unexplained(self) -> Tensor:
        """The residual that no image removes; zero where that is not known."""
        if self.spectrum is None:
            return torch.zeros_like(self.sigma)
        return self.residual(self.spectrum.back(self.spectrum.fitted))

    @remembered
    def beyond_reach(self) -> Tensor:
        """Minus the square of that."""
        return -self.unexplained.square()

    @remembered
    def rounding(self) -> Tensor:
        """The squared residual that rounding errors alone leave."""
        return ((4 * torch.finfo(self.y.dtype).eps) ** 2 * dot(self.y, self.y)).clamp(min=1e-30)

    @remembered
    def spread(self) -> Tensor:
        """Roughly, the largest eigenvalue of A A^H over the mean one."""
        return spread(self.operator, self.y, self.backprojection.detach())

    @remembered
    def rank(self) -> Tensor:
        """How many unknowns the measurements determine; an upper bound without a spectrum."""
        if self.spectrum is None:
            doubled = self.y.is_complex() and self.domain != "complex"
            return self.measurements * (2 if doubled else 1)
        seen = (self.spectrum.values > 0) * self.spectrum.counts
        return like(seen.expand(self.spectrum.fitted.shape).flatten(1).sum(1), self.y)

    @remembered
    def dense(self) -> tuple[Tensor, Tensor]:
        """A^H A as one matrix per item, and A^H y as a column.

        Both are products in double precision, so that no rounding reaches the null space.
        """
        x, size = self.backprojection, self.backprojection[0].numel()
        room = 64 * len(x) * size * max(size, self.y[0].numel())
        checks.fits_in_memory("the dense solve", room, "pass dense=False or a smaller batch")
        units = torch.eye(size, dtype=x.dtype, device=x.device).view(size, 1, *x.shape[1:])
        rows = self.operator.run(units, adjoint=False).flatten(2).transpose(0, 1)
        exact = torch.float32 if x.device.type == "mps" else torch.float64
        exact = torch.promote_types(self.y.dtype, exact)
        rows, y = rows.to(exact) / each(self.gain, rows), self.y.to(exact).flatten(1).unsqueeze(2)
        return restrict(rows.conj() @ rows.mT, x), restrict(rows.conj() @ y, x)

    def per_item(self, name: str, values: Tensor) -> Tensor:
        """A caller's setting, one number or one per item, for the flat batch. Use it in `init`."""
        return like(checks.per_item(name, values, self.batch).reshape(-1), self.y).to(self.y.device)

    def take(self, index: Tensor) -> "Problem":
        """The problem of some of the items."""
        fields = {name: getattr(self, name) for name in self.__dataclass_fields__}
        parts: Any = {name: v[index] for name, v in fields.items() if isinstance(v, Tensor)}
        return replace(self, operator=self.operator.take((len(self.y),), index), **parts)


def pose(y: Any, A: LinearOperator, sigma: Any, x0: Any, domain: str | None) -> Problem:
    """Check the caller's arguments; return their problem."""
    if isinstance(y, LinearOperator):
        raise TypeError("y is an operator: a solver takes the measurements first, solver(y, A)")
    checks.instance("A", A, LinearOperator, "cs.Matrix(matrix) or cs.Fourier(mask)")
    y = checks.finite("y", A.check(y, adjoint=True))
    if has_values(y):
        widen_heap()
    item = y.shape[-A.odim :]
    batch = broadcast(y.shape[: -A.odim], A.batch_shape)
    if math.prod(batch) * math.prod(item) == 0:
        raise ValueError(f"y is empty, shape {tuple(y.shape)}: it needs at least one measurement")
    noiseless = isinstance(sigma, (int, float)) and sigma == 0
    if isinstance(sigma, (int, float)):  # made on the device, and not sent to it
        sigma = y.real.new_full((), checks.positive("sigma", sigma, zero=True))
    sigma = checks.per_item("sigma", checks.nonnegative("sigma", sigma), batch).reshape(-1)
    y = y.expand(*batch, *item).reshape(-1, *item)
    if A.batch_shape:  # kept, with what it will have found out about itself
        A = A.cached(("flat", batch), functools.partial(A.take, batch, slice(None)))

    counts = y.real.new_full((len(y),), math.prod(item))
    if (sampled := A.sampled()) is not None:
        y, counts = y * sampled, like(sampled.expand(y.shape).flatten(1).sum(1), y)

    # Dividing by the peak first keeps the squares below within floating-point range.
    peak = as_real(y.detach()).abs().flatten(1).amax(1)
    peak = torch.where(peak >= torch.finfo(peak.dtype).tiny, peak, 1)
    y = scaled(y, 1 / peak)
    image = A.run(y, adjoint=True)
    if len(image) != len(y):
        raise ValueError(
            f"{type(A).__name__} differs between items but does not say where: name those tensors "
            "and their number of signal axes in per_item, as in self.per_item = {'mask': 2}"
        )
    y = y.to(torch.promote_types(y.dtype, image.dtype))
    domain = domain or ("complex" if image.is_complex() else "real")
    image = image.to(complex_type(image.dtype)) if domain == "complex" else image.real

    power = largest_eigenvalue(A, image.detach()).expand(len(y))
    power = torch.where(power > 0, power, 1)
    size = norm(image / each(power, image)) / math.sqrt(image[0].numel())
    unit = torch.where(size > 0, size, 1)
    gain = power.sqrt()
    if x0 is not None:
        x0 = _first_guess(x0, image, batch) / each(peak * unit, image)
    return Problem(
        operator=A,
        y=scaled(y, 1 / (unit * gain)),
        backprojection=image / each(unit * power, image),
        sigma=like(sigma, y).to(y.device) / peak / (unit * gain),
        measurements=counts,
        scale=peak * unit,
        gain=gain,
        x0=x0,
        domain=domain,
        noiseless=noiseless,
        batch=batch,
        # Implicit gradients take their steps without a graph, and must take the same ones.
        iterative=A.learning and A.spectrum(image) is None,
    )


def _first_guess(x0: Any, image: Tensor, batch: Shape) -> Tensor:
    x0, item = checks.finite("x0", checks.signal("x0", x0)), tuple(image.shape[1:])
    if tuple(x0.shape) not in (item, (*batch, *item)):
        raise ValueError(f"x0 has shape {tuple(x0.shape)}, but the result has {(*batch, *item)}")
    if x0.device != image.device:
        raise ValueError(f"x0 is on device {x0.device}, but y is on {image.device}")
    return restrict(x0, image).to(image.dtype).expand(*batch, *item).reshape(image.shape)
