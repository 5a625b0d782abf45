"""The optimiser: Muon for the hidden convolutions, Adam for everything else."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor


class MuonAdam(torch.optim.Adam):
    """Adam, except that groups marked `orthogonal` take orthogonalised momentum (Jordan 2024).

    `torch.optim.Muon` takes only matrices, one at a time. This treats a convolution as a matrix
    and does all of one shape at once, which matters for many small layers.
    """

    def step(self, closure: Any = None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        groups = self.param_groups
        self.param_groups = [group for group in groups if not group.get("orthogonal")]
        try:
            super().step()
        finally:
            self.param_groups = groups
        for group in groups:
            if group.get("orthogonal"):
                self._orthogonal_step(group)
        return loss

    @torch.no_grad()
    def _orthogonal_step(self, group: dict[str, Any]) -> None:
        alike = defaultdict(list)
        for weight in group["params"]:
            if weight.grad is not None:
                alike[weight.shape].append(weight)
        for weights in alike.values():
            gradients = torch.stack([weight.grad for weight in weights])
            # Scaled to unit size, one hard batch cannot swamp the momentum.
            gradients /= gradients.norm().clamp(min=1e-20)
            state = self.state[weights[0]]
            state.setdefault("step", torch.zeros(()))
            momentum = state.setdefault("momentum", torch.zeros_like(gradients)).lerp_(
                gradients, 0.05
            )
            updates = _orthogonalised(gradients.lerp(momentum, 0.95).flatten(2))
            torch._foreach_add_(weights, list(updates.view_as(gradients)), alpha=-group["lr"])


def _orthogonalised(matrices: Tensor) -> Tensor:
    """Push every singular value towards one by Newton-Schulz iteration."""
    x = matrices / matrices.norm(dim=(1, 2), keepdim=True).clamp(min=1e-20)
    for _ in range(5):
        gram = x @ x.mT
        x = torch.baddbmm(
            x, torch.baddbmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445
        )
    return x
