"""The SOAP optimiser, with which the active-sensing schemes train."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT


class SOAP(torch.optim.Optimizer):
    """Adam in the eigenbases of each weight matrix's gradients (Vyas et al., arXiv:2409.11321).

    For a matrix with the gradient `G`, let `U` and `V` hold the eigenvectors of the running means
    of `G G^T` and `G^T G`. Then

        weight <- weight - lr U adam(U^T G V) V^T

    This decorrelates a layer's inputs, and also its outputs, such as the weights of neighbouring
    beams. Parameters that are not matrices get Adam's step. All parameters must be real.

    Args:
        params: The parameters, or groups of them.
        lr: The learning rate.
        betas: The decay rates of the first moment, and of all second moments.
        refresh: The number of steps between updates of the eigenvectors.

    Examples:
        >>> import torch
        >>> from torchce.learned.soap import SOAP
        >>> layer = torch.nn.Linear(3, 2)
        >>> optimiser = SOAP(layer.parameters(), lr=0.01)
        >>> layer(torch.ones(3)).square().sum().backward()
        >>> optimiser.step()
    """

    def __init__(
        self,
        params: ParamsT,
        lr: float = 3e-3,
        betas: tuple[float, float] = (0.9, 0.99),
        refresh: int = 20,
    ) -> None:
        if lr < 0 or refresh < 1 or not all(0 <= beta < 1 for beta in betas):
            raise ValueError(
                "lr must be at least 0, refresh at least 1, and betas from 0 to below 1, "
                f"got {lr}, {refresh} and {betas}"
            )
        super().__init__(params, {"lr": lr, "betas": tuple(betas), "refresh": refresh})
        if any(each.is_complex() for group in self.param_groups for each in group["params"]):
            raise ValueError("params must be real; store a complex one as a pair of real numbers")

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        """Takes one step, and returns the loss if a `closure` computes it."""
        loss = None if closure is None else closure()
        for group in self.param_groups:
            for weight in group["params"]:
                if weight.grad is not None:
                    weight.detach().sub_(self._direction(weight, group), alpha=group["lr"])
        return loss

    def _direction(self, weight: Tensor, group: dict[str, Any]) -> Tensor:
        state, gradient = self.state[weight], weight.grad
        assert gradient is not None
        if not state:
            state.update(step=0, mean=torch.zeros_like(weight), square=torch.zeros_like(weight))
        state["step"] += 1
        first, second = group["betas"]
        if weight.ndim == 2:
            for side, matrix in (("rows", gradient), ("columns", gradient.T)):
                state[side] = second * state.get(side, 0) + matrix @ matrix.T
            if state["step"] < 10 or state["step"] % group["refresh"] == 0:
                _refresh_bases(state)
            gradient = state["U"].T @ gradient @ state["V"]
        # The mean has no bias correction, so the first steps are short, as in a warm-up.
        mean = state["mean"].lerp_(gradient, 1 - first)
        square = state["square"].lerp_(gradient.square(), 1 - second)
        rms = (square / (1 - second ** state["step"])).sqrt()
        # Just after the bases turn, an entry's second moment can be far too small for its mean.
        direction = (mean / (rms + 1e-12)).clamp(-1, 1)
        return state["U"] @ direction @ state["V"].T if weight.ndim == 2 else direction


def _refresh_bases(state: dict[str, Any]) -> None:
    """Updates `U` and `V` by one step of orthogonal iteration, and carries the moments over."""
    if "U" not in state:
        for name, side in (("U", "rows"), ("V", "columns")):
            state[name] = torch.linalg.eigh(state[side].double())[1].flip(1).to(state[side])
        return
    mean = state["U"] @ state["mean"] @ state["V"].T
    for axis, (name, side) in enumerate((("U", "rows"), ("V", "columns"))):
        product = state[side] @ state[name]
        order = (product * state[name]).sum(0).argsort(descending=True)
        state[name] = torch.linalg.qr(product[:, order]).Q
        state["square"] = state["square"].index_select(axis, order)
    state["mean"] = state["U"].T @ mean @ state["V"]
