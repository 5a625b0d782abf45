"""The optimiser: Muon for the hidden convolutions, Adam for the rest; and its rates."""

from collections import defaultdict
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR

from ..engine.solver import Solver
from ..engine.unrolling import Learned
from ..operators.sensing.learned import LearnedBlock, LearnedMask
from ..priors.learned import ConvPrior, LearnedShrinkage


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


# A step of one in a log gain or a score is as modest as one of 0.03 in a filter.
_RATES = {
    "log_gain": (Learned, 20),
    "correction": (LearnedShrinkage, 5),
    "scores": (LearnedMask, 100),
    "hidden": (ConvPrior, 8),
    "rows": (LearnedBlock, 0.2),
}
_WARMUP_STEPS = 100


def default_optimizer(network: Solver, lr: float) -> MuonAdam:
    """With a rate for each kind of the package's own parameters, and `lr` for all others."""
    kinds = {
        parameter: kind
        for part in network.modules()
        for kind, (owner, _) in _RATES.items()
        if isinstance(part, owner)
        for name, parameter in part.named_parameters()
        if name.partition(".")[0] == kind
    }
    groups: dict[str, list[Tensor]] = {kind: [] for kind in (*_RATES, "")}
    for name, parameter in network.named_parameters():
        kind = kinds.get(parameter, "")
        if network._revision == 1:  # whose checkpoints have them grouped by name
            kind = next((part for part in name.split(".") if part in groups), "")
        groups["" if kind == "hidden" and parameter.ndim != 4 else kind].append(parameter)
    rates = {"": 1} | {kind: rate for kind, (_, rate) in _RATES.items()}
    settings = [
        {"params": group, "lr": lr * rates[kind], "orthogonal": kind == "hidden"}
        for kind, group in groups.items()
        if group
    ]
    return MuonAdam(settings, foreach=True)


def default_scheduler(optimizer: torch.optim.Optimizer, steps: float) -> LambdaLR:
    """A short warm-up, a plateau, and a straight fall to zero at the last step."""
    total = steps if steps > 0 else float("inf")
    warmup = min(_WARMUP_STEPS, total / 10)
    return LambdaLR(optimizer, lambda t: max(min((t + 1) / warmup, 1, 1.25 * (1 - t / total)), 0))


def rebase(optimizer: torch.optim.Optimizer, scheduler: Any, rates: list[float]) -> None:
    """Go on from a checkpoint's place in the schedule, but at the peak `rates` asked for now."""
    for group, rate in zip(optimizer.param_groups, rates):
        group["lr"] *= rate / group["initial_lr"] if group["initial_lr"] else 1
        group["initial_lr"] = rate
    if hasattr(scheduler, "base_lrs"):
        scheduler.base_lrs = list(rates)
