"""What makes a solver learnable: settings and parts that differ from step to step."""

import copy
from collections.abc import Callable, Iterator, Mapping
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from .._tensors import Module, like

State = TypeVar("State", bound=tuple)


class Stage:
    """One step's view of its solver.

    `stage.index` counts the steps from zero. Every setting and every submodule of the solver is an
    attribute, and is this step's own in an unrolled network. A setting is a float or a tensor.
    """

    def __init__(self, index: int, values: Mapping[str, Any]) -> None:
        self.index = index
        self.__dict__.update(values)

    def __getattr__(self, name: str) -> Any:
        raise AttributeError(f"the solver has no setting or submodule named {name!r}")


class Learned(Module):
    """The parameters that unrolling adds to a solver.

    A setting is its classical value times exp(log_gain): positive, and unchanged before training.
    The first step uses the solver's own submodules; later steps use `copies` of those that learn.
    """

    def __init__(self, solver: nn.Module, names: list[str], steps: int) -> None:
        super().__init__()
        self.shared = steps == 1
        self.log_gain = nn.ParameterDict({name: nn.Parameter(torch.zeros(steps)) for name in names})
        self.copies = nn.ModuleDict(
            {
                name: nn.ModuleList(copy.deepcopy(part) for _ in range(steps - 1))
                for name, part in solver.named_children()
                if steps > 1 and any(p.requires_grad for p in part.parameters())
            }
        )

    def overrides(self, settings: Mapping[str, float], x: Tensor) -> Iterator[dict[str, Any]]:
        """Each step's settings and parts, in the precision of `x`."""
        if not self.log_gain:
            gains: Any = [()] * (1 + max(map(len, self.copies.values()), default=0))  # type: ignore[arg-type]
        else:
            # As one table, a setting that this problem does not use still gets a (zero) gradient,
            # which distributed training insists on.
            gains = like(torch.stack(list(self.log_gain.values()), 1), x).to(x.device).exp()
        for step, row in enumerate(gains):
            values: Any = {name: settings[name] * g for name, g in zip(self.log_gain, row)}
            if step:
                values.update({name: parts[step - 1] for name, parts in self.copies.items()})  # type: ignore[index]
            yield values


def at_fixed_point(step: Callable[[State], State], state: State, steps: int, tol: float) -> State:
    """Give a fixed point s = step(s) the gradient that the implicit function theorem gives it.

    The backward pass sums g + g J + g J^2 + ... for the step's Jacobian J, so only one step is
    ever in memory, however many the solve took.
    """
    tensors = {i: part for i, part in enumerate(state) if isinstance(part, Tensor)}
    places = [i for i, part in tensors.items() if part.is_floating_point() or part.is_complex()]

    def rebuilt(base: Any, parts: Any) -> Any:
        return base._replace(**{base._fields[i]: part for i, part in zip(places, parts)})

    inputs = [state[i].detach().requires_grad_() for i in places]
    after = step(rebuilt(state, inputs))
    # A field that the step makes from constants has no graph, and autograd would refuse it.
    outputs = [after[i] + 0 * before for i, before in zip(places, inputs)]

    def series(gradients: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        total, first = gradients, sum(g.norm() for g in gradients)
        for count in range(1, steps + 1):
            # Horner's form, in which an inexact linear solve inside J corrects itself.
            carried = torch.autograd.grad(outputs, inputs, total, retain_graph=True)
            previous, total = total, tuple(g + c for g, c in zip(gradients, carried))
            if count % 10 == 0 and sum(map(torch.dist, total, previous)) <= tol * first:
                break
        return total

    return rebuilt(after, Rerouted.apply(series, *outputs))


class Rerouted(torch.autograd.Function):
    """The identity, with a backward pass of the caller's choice."""

    @staticmethod
    def forward(ctx: Any, backward: Any, *tensors: Tensor) -> tuple[Tensor, ...]:
        ctx.reroute = backward
        return tuple(x.clone() for x in tensors)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.reroute(gradients)
