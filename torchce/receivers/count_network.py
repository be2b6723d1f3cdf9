"""A model order that a network chooses, and the gradient estimate that trains the network."""

import torch
from torch import Tensor, nn

from torchce.checks import check_finite
from torchce.random_numbers import Draw
from torchce.receivers.arrivals import Observation


def count_logits(network: nn.Module, observation: Observation) -> Tensor:
    """The network's logits for 0, 1, 2, ... paths, `[B, counts]`, checked."""
    logits, batch = network(observation), len(observation.samples)
    is_real = isinstance(logits, Tensor) and logits.is_floating_point()
    if not is_real or logits.ndim != 2 or len(logits) != batch or logits.shape[1] < 2:
        got = f"{logits.dtype} {list(logits.shape)}" if isinstance(logits, Tensor) else logits
        raise ValueError(
            f"path_count must return real logits [batch={batch}, counts] for 0, 1, 2, ... paths, "
            f"of which the loop takes the largest, got {got}"
        )
    check_finite(path_count=logits)
    return logits.to(observation.noise_power.dtype)


def other_count(logits: Tensor, count: Tensor, draw: Draw) -> tuple[Tensor, Tensor]:
    """Draws a model order `c` other than the chosen `a`, with the term that carries its gradient.

    With `p = softmax(logits)`, the gradient of the expected metric `sum_c p[c] m[c]` is

        (1 - p[a]) E[(m[c] - m[a]) grad log p[c]]

    where `c` is drawn from `p` with `a` excluded. So one more forward pass gives an unbiased
    estimate of it. The term that is returned is `(1 - p[a]) log p[c]`.
    """
    log_p, chosen = logits.log_softmax(1), count[:, None]
    others = log_p.detach().scatter(1, chosen, -torch.inf)
    # The largest of the logits plus Gumbel noise follows their softmax.
    uniform = draw.uniform(logits.shape[1]).clamp_min(torch.finfo(logits.dtype).tiny)
    other = (others - (-uniform.log()).log()).argmax(1)
    return other, others.exp().sum(1) * log_p.gather(1, other[:, None])[:, 0]
