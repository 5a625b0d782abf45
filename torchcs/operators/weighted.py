"""A weight for each measurement."""

from torch import Tensor

from .._tensors import divide, like
from .base import LinearOperator


class Weighted(LinearOperator):
    """W A, for real weights `(..., *A.oshape)`. A weight of zero leaves a measurement out."""

    def __init__(self, A: LinearOperator, weights: Tensor) -> None:
        super().__init__(A.ishape, A.oshape, ndim=A.ndim, odim=A.odim)
        self.A, self.weights = A, weights
        self.per_item = {"weights": A.odim}

    def forward(self, x: Tensor) -> Tensor:
        return like(self.weights, x) * self.A.run(x, adjoint=False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.A.run(like(self.weights, y) * y, adjoint=True)

    def first_guess(self, y: Tensor) -> Tensor | None:
        return self.A.first_guess(divide(y, like(self.weights, y)))

    def sampled(self) -> Tensor:
        sampled = self.A.sampled()
        return self.weights != 0 if sampled is None else (self.weights != 0) & sampled

    def _balancer(self) -> LinearOperator | None:
        return self.A._balancer()
