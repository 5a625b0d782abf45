"""The one autograd Function: an operator and its adjoint are each other's backward."""

from typing import Any

import torch
from torch import Tensor


class LinearFunction(torch.autograd.Function):
    """Applies an operator or its adjoint. No tensor is saved, so memory is free of the input."""

    @staticmethod
    def forward(x: Tensor, operator: Any, adjoint: bool) -> Tensor:
        y = operator.adjoint(x) if adjoint else operator.forward(x)
        # Autograd does not let a Function return its input, or a view, with a tangent of its own.
        return y.clone() if y is x or y._is_view() else y

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        x, ctx.operator, ctx.adjoint = inputs
        ctx.real = not x.is_complex()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        result = ctx.operator.run(gradient, not ctx.adjoint)
        return (result.real if ctx.real else result), None, None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        return LinearFunction.apply(tangent, ctx.operator, ctx.adjoint)

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], x: Tensor, operator: Any, adjoint: bool
    ) -> tuple[Tensor, int]:
        # Leading axes are batch, so the mapped axis goes in front of the operator's own batch.
        x = x.movedim(axes[0], 0)
        signal_axes = operator.odim if adjoint else operator.ndim
        missing = max(len(operator.batch_shape) + signal_axes + 1 - x.ndim, 0)
        return operator.run(x.reshape(len(x), *[1] * missing, *x.shape[1:]), adjoint), 0
