"""Joins a decomposition and its gradient into one operation of autograd and `torch.func`."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchce.linalg.precision import full_precision

Decompose = Callable[[Tensor], tuple[Tensor, ...]]
Gradient = Callable[..., Tensor]


def differentiable(
    name: str, matrix: Tensor, decompose: Decompose, gradient: Gradient
) -> tuple[Tensor, ...]:
    """`decompose(matrix)`, whose first result has a first derivative in reverse mode.

    Forward mode and second derivatives are refused. Autocast reaches neither function.

    Args:
        name: The public function, for messages.
        matrix: `[..., m, n]`.
        decompose: Returns the result and then all that `gradient` needs, each with the leading
            axes of `matrix`. Under `vmap` it gets a plain tensor with one more of them.
        gradient: From the gradient of the result and those tensors to the gradient of `matrix`.
            It must be linear in its first argument.
    """
    _, *results = _Decomposition.apply(matrix, name, decompose, gradient)
    return tuple(results)


class _Decomposition(torch.autograd.Function):
    """The first output is a tripwire: a zero that depends on the matrix, added to its gradient.

    The gradient is computed from factors that autograd takes for constants, so differentiating it
    by the matrix would silently miss terms. Whatever tries that also reaches the tripwire.
    PyTorch's `once_differentiable` stops `backward()`, but not `torch.autograd.grad`.
    """

    @staticmethod
    def forward(
        matrix: Tensor, name: str, decompose: Decompose, gradient: Gradient
    ) -> tuple[Tensor, ...]:
        with full_precision():
            result, *factors = decompose(matrix)
        tripwire = matrix.new_zeros(*matrix.shape[:-2], 1, 1)
        return tripwire, result, *(factor.detach() for factor in factors)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple, output: tuple[Tensor, ...]) -> None:
        _, ctx.function, _, ctx.gradient = inputs
        tripwire, _, *factors = output
        ctx.save_for_backward(tripwire, *factors)
        ctx.mark_non_differentiable(*factors)
        ctx.set_materialize_grads(False)

    @staticmethod
    def backward(ctx: Any, tripped: Tensor | None, grad: Tensor | None, *_: None) -> tuple:
        if tripped is not None:
            raise NotImplementedError(
                f"torchce.linalg.{ctx.function} has no second derivative, so neither has what is "
                "built on it, such as ESPRIT; take finite differences of the gradient"
            )
        if grad is None:
            return None, None, None, None
        tripwire, *factors = ctx.saved_tensors
        with full_precision():
            return ctx.gradient(grad, *factors) + tripwire, None, None, None

    @staticmethod
    def jvp(ctx: Any, *_: Tensor | None) -> Tensor:
        raise NotImplementedError(
            f"torchce.linalg.{ctx.function} has no forward-mode or second derivative; use "
            "torch.func.grad, vjp or jacrev, or torch.autograd.functional.jvp"
        )

    @staticmethod
    def vmap(info: Any, in_dims: tuple, matrix: Tensor, *rest: Any) -> tuple[tuple, tuple]:
        outputs = _Decomposition.apply(matrix.movedim(in_dims[0], 0), *rest)
        return outputs, (0,) * len(outputs)
