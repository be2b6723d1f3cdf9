"""Random numbers for a batch of links, from an explicit generator."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch._C import _are_functorch_transforms_active as _in_torch_func

# From so many random numbers on, it matters where their memory comes from.
_LARGE = 2**20


@dataclass(frozen=True)
class Draw:
    """A source of random numbers for a batch of links, in its precision and on its device.

    Numbers are drawn on the generator's device and then moved, so a CPU generator gives the same
    numbers for every device. Without a generator, CUDA uses its own global one, and any other
    device uses the CPU's.
    """

    batch: int
    dtype: torch.dtype
    device: torch.device
    generator: torch.Generator | None = None

    def __post_init__(self) -> None:
        if self.dtype not in (torch.complex64, torch.complex128):
            raise ValueError(f"dtype must be torch.complex64 or torch.complex128, got {self.dtype}")
        if not isinstance(self.generator, torch.Generator | None):
            raise TypeError(
                "generator must be a torch.Generator, such as torch.Generator().manual_seed(0), "
                f"got {self.generator!r}"
            )

    def uniform(self, *shape: int) -> Tensor:
        """Real `[batch, *shape]`, uniform over `[0, 1)`."""
        size, real = (self.batch, *shape), self.dtype.to_real()
        drawn = torch.rand(size, generator=self.generator, dtype=real, device=self._source)
        return drawn.to(self.device)

    def phase(self, *shape: int) -> Tensor:
        """Real `[batch, *shape]`, uniform over `[-pi, pi)`."""
        return (2 * self.uniform(*shape) - 1) * math.pi

    def normal(self, *shape: int) -> Tensor:
        """Complex `[batch, *shape]`, circular Gaussian with variance 1."""
        size, source = (self.batch, *shape), self._source
        if source.type == "cpu" and math.prod(size) >= _LARGE and not _in_torch_func():
            # NumPy asks Linux for huge pages. On PyTorch's small ones, the page faults of a batch's
            # noise take as long as drawing it. The numbers are the same.
            memory = np.empty(
                size, np.complex64 if self.dtype == torch.complex64 else np.complex128
            )
            drawn = torch.from_numpy(memory).normal_(generator=self.generator)
        else:
            drawn = torch.randn(size, generator=self.generator, dtype=self.dtype, device=source)
        return drawn.to(self.device)

    def clone(self) -> "Draw":
        """A draw that will repeat this one's next numbers, without advancing it."""
        source, copy = self._source, torch.Generator(self._source)
        if self.generator is not None:
            copy.set_state(self.generator.get_state())
        elif source.type == "cuda":
            copy.set_state(torch.cuda.get_rng_state(source))
        else:
            copy.set_state(torch.get_rng_state())
        return replace(self, generator=copy)

    @property
    def _source(self) -> torch.device:
        if self.generator is not None:
            return self.generator.device
        return self.device if self.device.type == "cuda" else torch.device("cpu")


def seeded_draw(seed: int) -> Draw:
    """A reproducible draw for one link in double precision, for a module's initial values."""
    generator = torch.Generator("cpu").manual_seed(seed)
    return Draw(1, torch.complex128, generator.device, generator)
