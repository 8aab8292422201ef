"""Random draws that belong to an example, not to its batch, process or device."""

import hashlib
from collections.abc import Sequence

import torch
from torch import Tensor


def derive_seed(*key: int | str) -> int:
    """Map a key such as `(seed, "loss", example_index)` to a 63-bit seed."""
    digest = hashlib.sha256(repr(key).encode()).digest()
    return int.from_bytes(digest[:8], "little") >> 1


def sent(values: Tensor, device: torch.device) -> Tensor:
    """A CPU's tensor on `device`. The copy to a CUDA device waits for none of its work."""
    if device.type == "cuda":
        return values.pin_memory().to(device, non_blocking=True)
    return values.to(device)


class Randomness:
    """One random stream for each example of a batch.

    Every draw has the batch as its first axis. Numbers are drawn on the CPU and then moved,
    so a seed gives the same noise on every device.
    """

    def __init__(self, seeds: Sequence[int], device: torch.device | str = "cpu") -> None:
        self._generators = [torch.Generator().manual_seed(seed) for seed in seeds]
        self._device = torch.device(device)

    def normal(self, *shape: int) -> Tensor:
        """Standard normal values of shape `(batch, *shape)`."""
        draws = [torch.randn(shape, generator=each, device="cpu") for each in self._generators]
        return sent(torch.stack(draws), self._device)

    def uniform(self, *shape: int) -> Tensor:
        """Values in [0, 1) of shape `(batch, *shape)`."""
        draws = [torch.rand(shape, generator=each, device="cpu") for each in self._generators]
        return sent(torch.stack(draws), self._device)
