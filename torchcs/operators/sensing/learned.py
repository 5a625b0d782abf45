"""Sensing that is trained with the network: modules that make an operator for a given shape."""

from collections.abc import Sequence

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ... import _checks as checks
from ..._precision import full_precision
from ..._tensors import Module, generator, squared
from .block import Block, colour
from .fourier import Fourier, fft


class LearnedBlock(Module):
    """A block sensing matrix with orthonormal rows, so that training cannot just raise its gain.

    It starts as random rows with more weight on low frequencies.

    Args:
        side: the side of a block.
        ratio: measurements over pixels.
        seed: fixes the start.
        slope: the start's weights fall as the squared frequency to this power. A stronger prior
            does better with a smaller one.

    Examples:
        >>> cs.LearnedBlock(side=8, ratio=0.25)((16, 24)).oshape
        (2, 3, 16)
    """

    def __init__(
        self, side: int = 33, ratio: float = 0.25, seed: int | None = 0, slope: float = 1.5
    ) -> None:
        super().__init__()
        self.slope = checks.positive("slope", slope, zero=True)
        self.side, self.ratio = checks.integer("side", side), ratio
        rows = torch.randn(
            checks.count(ratio, side**2), side**2, generator=generator(seed, "block")
        )
        self.rows = nn.Parameter(
            torch.linalg.qr(colour(rows.double(), slope).T).Q.T.float().contiguous()
        )

    def forward(self, shape: Sequence[int]) -> Block:
        with full_precision(self.rows):
            factor = torch.linalg.cholesky(self.rows @ self.rows.T)
            matrix = torch.linalg.solve_triangular(factor, self.rows, upper=False)
        A = Block(shape, matrix if self.training else matrix.detach())
        A.orthonormal = True
        return A


class LearnedMask(Module):
    """A Fourier mask with exactly `round(ratio * N)` samples: those with the highest scores.

    A choice of samples has no gradient, so each score learns to predict the log power of the
    reconstruction error at its frequency when that is left out (see `feedback`). The mask then
    measures what the network guesses worst. In training the scores are jittered, so that the
    marginal samples keep being tried.

    Args:
        shape: the size of k-space.
        ratio: the budget.
        seed: fixes the start, which is a variable-density law.

    Examples:
        >>> cs.LearnedMask((32, 32), ratio=0.25)().measurements
        256
    """

    def __init__(self, shape: Sequence[int], ratio: float = 0.25, seed: int | None = 0) -> None:
        super().__init__()
        self.shape, self.ratio = checks.shape("shape", shape, 2), ratio
        u, v = (torch.fft.fftshift(torch.fft.fftfreq(n)) for n in self.shape)
        waits = -torch.rand(self.shape, generator=generator(seed, "learned mask")).clamp(1e-9).log()
        self.budget = checks.count(ratio, waits.numel())
        # Below any real error, so that each first sample is displaced once, and so put to the test.
        self.scores = nn.Parameter(
            -2 * (0.02 + 2 * u[:, None].hypot(v)).log() - 12 - 0.3 * waits.log()
        )

    def forward(self, shape: Sequence[int] | None = None) -> Fourier:
        if shape is not None and tuple(shape) != self.shape:
            raise ValueError(f"this mask was learned for shape {self.shape}, got {tuple(shape)}")
        scores = self.scores.detach()
        scores = scores + 0.2 * torch.randn_like(scores) if self.training else scores
        chosen = scores.flatten().topk(self.budget).indices
        mask = torch.zeros_like(scores, dtype=torch.bool).flatten().index_fill(0, chosen, True)
        return Fourier(mask.view(self.shape))

    def feedback(self, A: Fourier, error: Tensor) -> Tensor:
        """The loss that trains the scores, given the errors `(..., H, W)` made under `A`."""
        power = squared(fft(error.detach(), 2)).reshape(-1, *self.shape).mean(0)
        surprise = F.huber_loss(
            self.scores, (power + 1e-12).log().to(self.scores.dtype), reduction="none"
        )
        return (surprise * ~A.mask).mean()
