"""The curvelet frame."""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import _checks as checks
from ..._tensors import like, real_type
from ..base import LinearOperator
from ..spectrum import Spectrum


class _Plan(NamedTuple):
    """Every window as one sparse matrix, from image frequencies to wedge frequencies."""

    padded: tuple[int, int]
    source: Tensor
    target: Tensor
    weight: Tensor
    groups: list[tuple[int, int, int]]  # the wedges, height and width of each direction


def _plan(shape: tuple[int, ...], scales: int, x: Tensor) -> _Plan:
    multiple = 2 ** (scales - 1)
    height, width = (math.ceil(n / multiple) * multiple for n in shape)
    library = checks.optional("curvelets.numpy", "curvelets")
    transform = library.UDCT(shape=(height, width), num_scales=scales, window_threshold=0.0)
    source, target, weight, groups, start = [], [], [], [], 0
    for scale, directions in enumerate(transform.windows):
        for windows, ratio in zip(directions, transform.decimation_ratios[scale]):
            rows, columns = height // int(ratio[0]), width // int(ratio[1])
            # A wedge and its mirror image are two bands, which keeps the frame complex-linear.
            signs = (1, -1) if scale else (1,)
            for window, sign in ((window, sign) for sign in signs for window in windows):
                index = torch.as_tensor(window.indices, dtype=torch.long).flatten()
                u, v = sign * (index // width) % height, sign * index % width
                source.append(u * width + v)
                target.append(start + u % rows * columns + v % columns)
                weight.append(torch.as_tensor(window.values, dtype=torch.float64).flatten())
                start += rows * columns
            groups.append((len(signs) * len(windows), rows, columns))
    sources, weights = torch.cat(source), torch.cat(weight)
    cover = weights.new_zeros(height * width).index_add(0, sources, weights**2)
    weights = like(weights / cover[sources].sqrt(), x).to(x.device)
    return _Plan(
        (height, width), sources.to(x.device), torch.cat(target).to(x.device), weights, groups
    )


class Curvelet(LinearOperator):
    """The uniform discrete curvelet transform (Nguyen and Chauris 2010): a Parseval frame.

    The windows come from the `curvelets` package, an extra. The wedges, coarse to fine, are laid
    end to end and cut into image-sized bands, the last of them filled up with zeros.

    Args:
        scales: the number of scales, the low-pass one included.

    Shapes: `(..., H, W)` to complex `(..., bands, H, W)`, for any size; about four bands.

    Examples:
        >>> cs.Curvelet()(torch.rand(32, 32)).shape
        torch.Size([4, 32, 32])
    """

    def __init__(self, scales: int = 4) -> None:
        super().__init__(ndim=2, odim=3)
        checks.optional("curvelets", "curvelets")
        self.scales = checks.integer("scales", scales, 3, 10)

    def _plan(self, x: Tensor) -> _Plan:
        shape = tuple(x.shape[-2:])
        return self.cached(
            (shape, real_type(x.dtype), x.device), lambda: _plan(shape, self.scales, x)
        )

    @staticmethod
    def _per_wedge(flat: Tensor, plan: _Plan, inverse: bool) -> Tensor:
        transform = torch.fft.ifft2 if inverse else torch.fft.fft2
        parts = zip(flat.split([math.prod(group) for group in plan.groups], -1), plan.groups)
        return torch.cat(
            [transform(c.unflatten(-1, group), norm="ortho").flatten(-3) for c, group in parts], -1
        )

    def forward(self, x: Tensor) -> Tensor:
        plan, size = self._plan(x), x.shape[-2] * x.shape[-1]
        frequencies = torch.fft.fft2(x, s=plan.padded, norm="ortho").flatten(-2)
        windowed = frequencies.index_select(-1, plan.source) * plan.weight
        wedges = windowed.new_zeros(*x.shape[:-2], sum(map(math.prod, plan.groups)))
        flat = self._per_wedge(wedges.index_add(-1, plan.target, windowed), plan, inverse=True)
        return F.pad(flat, (0, -flat.shape[-1] % size)).unflatten(-1, (-1, *x.shape[-2:]))

    def adjoint(self, y: Tensor) -> Tensor:
        plan = self._plan(y)
        flat = y.flatten(-3)[..., : sum(map(math.prod, plan.groups))]
        windowed = (
            self._per_wedge(flat, plan, inverse=False).index_select(-1, plan.target) * plan.weight
        )
        frequencies = windowed.new_zeros(*y.shape[:-3], math.prod(plan.padded))
        frequencies = frequencies.index_add(-1, plan.source, windowed).unflatten(-1, plan.padded)
        return torch.fft.ifft2(frequencies, norm="ortho")[..., : y.shape[-2], : y.shape[-1]]

    def spectrum(self, x: Tensor) -> Spectrum:
        return Spectrum(1.0)
