"""Which parameters get no gradient, and so will not learn."""

from torch import Tensor, nn

# A layer behind one that starts at zero needs a few steps to get its first gradient.
_PATIENCE = 10
_MOST_NAMED = 8


class GradientWatch:
    """Names a parameter at the first step if the loss does not reach it, as behind an `argmax`.

    One that the loss reaches with a gradient of zero, as through `round`, is named after ten steps.

    Args:
        estimator: The scheme that learns.
        steps: How many steps there will be.
    """

    def __init__(self, estimator: nn.Module, steps: int) -> None:
        self._idle = {name: it for name, it in estimator.named_parameters() if it.requires_grad}
        self._steps, self._patience = 0, min(steps, _PATIENCE)
        self._reached: set[int] = set()

    def before_backward(self, loss: Tensor) -> None:
        """Takes the loss of a step."""
        self._steps += 1
        if self._steps == 1:
            self._reached = _leaves(loss)

    def after_backward(self) -> str | None:
        """The warning that this step gives rise to, if any."""
        idle = {name: it for name, it in self._idle.items() if it.grad is None or not it.grad.any()}
        last = self._steps == self._patience
        named = [name for name, it in idle.items() if last or id(it) not in self._reached]
        self._idle = {name: it for name, it in idle.items() if name not in named}
        if not named:
            return None
        more = f" and {len(named) - _MOST_NAMED} more" if len(named) > _MOST_NAMED else ""
        when = "the first step" if self._steps == 1 else f"the first {self._steps} steps"
        return (
            f"{', '.join(named[:_MOST_NAMED])}{more} got no gradient in {when}, and cannot learn "
            "without one. Look for an argmax, a rounding, a detach or an unused part. A network "
            "that counts paths learns as the part path_count; freeze what is not meant to learn"
        )


def _leaves(loss: Tensor) -> set[int]:
    """The ids of the tensors at which the graph of `loss` ends."""
    seen, waiting = set(), [loss.grad_fn]
    while waiting:
        if (node := waiting.pop()) is not None and node not in seen:
            seen.add(node)
            waiting += [earlier for earlier, _ in node.next_functions]
    return {id(node.variable) for node in seen if hasattr(node, "variable")}
