"""Running a method on one mixture, with its network evaluations counted."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from benchmarks.data import Example
from benchmarks.runtime.devices import Placement
from methods.base import Method, Oracle
from methods.errors import InputError
from methods.randomness import Randomness, derive_seed


@dataclass(frozen=True)
class LoadedMethod:
    """A method in evaluation mode on its device, with the choices that fix its output."""

    method: Method[Any]
    placement: Placement
    nfe: int
    seed: int

    @torch.no_grad()
    def __call__(self, example: Example) -> tuple[np.ndarray, int]:
        """The estimates `(K, L)`, and the network evaluations that they took.

        The noise depends on the seed and the example's name alone. Only an oracle is shown the
        references.
        """
        device = self.placement.device
        mixture = torch.tensor(example.mixture, device=device)[None]
        random = Randomness([derive_seed(self.seed, "separate", example.name)], device)
        calls: list[None] = []
        network = getattr(self.method, "network", torch.nn.Identity())
        with (
            network.register_forward_hook(lambda *_: calls.append(None)),
            self.placement.autocast(),
        ):
            if isinstance(self.method, Oracle):
                references = torch.tensor(example.sources, device=device)[None]
                estimates = self.method.separate_knowing(mixture, references)
            else:
                estimates = self.method.separate(mixture, self.nfe, random)

        expected = (1, self.method.num_sources, mixture.shape[-1])
        if estimates.shape != expected:
            name, shape = type(self.method).__name__, tuple(estimates.shape)
            raise InputError(f"{name}.separate returned the shape {shape}, not {expected}")
        return estimates[0].float().cpu().numpy(), len(calls)
