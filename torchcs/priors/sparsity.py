"""Combinatorial sparsity models: which supports are allowed."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from .. import _checks as checks
from .._tensors import Module, squared


class Sparse(Module):
    """Any k entries. Other models derive from this one and replace `support`.

    Examples:
        >>> cs.Sparse().project(torch.tensor([1.0, -3.0, 2.0]), k=2)
        tensor([ 0., -3.,  2.])
    """

    def choices(self, n: int) -> int:
        """The largest k for signals of n entries."""
        return n

    def support(self, energy: Tensor, k: int) -> Tensor:
        """The allowed support that holds the most of `energy`; both are `(batch, n)`."""
        return torch.zeros_like(energy, dtype=torch.bool).scatter(
            1, energy.topk(k, sorted=False).indices, True
        )

    def select(self, x: Tensor, k: int) -> Tensor:
        """The support of the projection of each item of `(batch, ...)`."""
        energy = squared(x.detach()).flatten(1)
        return self.support(
            energy, checks.integer("k", k, 1, self.choices(energy.shape[1]))
        ).view_as(x)

    def project(self, x: Any, k: int, ndim: int = 1) -> Tensor:
        """The nearest signal in the model; the last `ndim` axes of `x` are one signal."""
        x = checks.finite("x", checks.signal("x", x))
        signal = x.shape[-checks.integer("ndim", ndim, 1, x.ndim) :]
        return torch.where(self.select(x.reshape(-1, *signal), k).view_as(x), x, 0)


class Groups(Sparse):
    """Any k whole groups.

    Args:
        groups: the size of consecutive groups in the flattened signal, or a tensor shaped like the
            signal that holds each entry's group number, from 0.

    Examples:
        >>> cs.Groups(2).project(torch.tensor([3.0, 0.0, 2.0, 2.5]), k=1)
        tensor([0.0000, 0.0000, 2.0000, 2.5000])
    """

    groups: Any

    def __init__(self, groups: Any) -> None:
        super().__init__()
        if isinstance(groups, int):
            self.groups, self._count = checks.integer("groups", groups), 0
            return
        labels = checks.tensor("groups", groups)
        if labels.is_floating_point() or labels.is_complex() or labels.numel() == 0:
            raise TypeError(
                f"groups must be a size or a tensor of whole numbers, got {labels.dtype}"
            )
        self.register_buffer("groups", checks.nonnegative("groups", labels).long())
        self._count = int(labels.max()) + 1

    def choices(self, n: int) -> int:
        if self._count and self.groups.numel() != n:
            raise ValueError(f"groups has {self.groups.numel()} entries, but a signal has {n}")
        return self._count or -(-n // self.groups)

    def support(self, energy: Tensor, k: int) -> Tensor:
        n = energy.shape[1]
        labels = (self.groups.flatten() if self._count else torch.arange(n) // self.groups).to(
            energy.device
        )
        totals = energy.new_zeros(len(energy), self.choices(n)).index_add(1, labels, energy)
        return super().support(totals, k)[:, labels]


class Clustered(Sparse):
    """At most k entries in at most `clusters` runs of the flattened signal (Cevher et al. 2009).

    The projection is an exact dynamic program, with time and memory in proportion to n k clusters.

    Examples:
        >>> cs.Clustered(1).project(torch.tensor([3.0, 0.0, 2.0, 2.5]), k=2)
        tensor([0.0000, 0.0000, 2.0000, 2.5000])
    """

    def __init__(self, clusters: int) -> None:
        super().__init__()
        self.clusters = checks.integer("clusters", clusters)

    def support(self, energy: Tensor, k: int) -> Tensor:
        (batch, n), runs = energy.shape, min(self.clusters, k)
        checks.fits_in_memory(
            "the clustered projection", 2 * batch * n * (k + 1) * (runs + 1), "use Groups"
        )
        # The most energy so far with at most [entries, runs], ending inside a run or anywhere.
        inside = energy.new_full((batch, k + 1, runs + 1), -torch.inf)
        anywhere = torch.zeros_like(inside)
        decisions = []
        for i in range(n):
            opened = F.pad(anywhere[:, :, :-1], (1, 0), value=-torch.inf)
            opens = opened > inside
            longer = F.pad(opened.maximum(inside)[:, :-1], (0, 0, 1, 0), value=-torch.inf)
            inside = longer + energy[:, i, None, None]
            decisions.append((opens, inside > anywhere))
            anywhere = anywhere.maximum(inside)

        items = torch.arange(batch, device=energy.device)
        entries, left = torch.full_like(items, k), torch.full_like(items, runs)
        bound, chosen = torch.zeros_like(items, dtype=torch.bool), []
        for opens, improves in reversed(decisions):
            taken = bound | improves[items, entries, left]
            entries = entries - taken.long()
            first = taken & opens[items, entries, left]
            left, bound = left - first.long(), taken & ~first
            chosen.append(taken)
        return torch.stack(chosen[::-1], 1)
