"""The Dirac basis."""

from torch import Tensor

from ..base import LinearOperator
from ..spectrum import Spectrum


class Identity(LinearOperator):
    """The signal itself, for signals that are sparse as they are.

    Args:
        ndim: how many trailing axes make one signal.

    Examples:
        >>> cs.Identity(1)(torch.ones(2))
        tensor([1., 1.])
    """

    def __init__(self, ndim: int = 2) -> None:
        super().__init__(ndim=ndim)

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def spectrum(self, x: Tensor) -> Spectrum:
        return Spectrum(1.0)
