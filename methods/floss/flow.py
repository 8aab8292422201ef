"""The flow. States are `(B, K, L)`, and all have the mean S̄: they add up to the mixture."""

from collections.abc import Callable

import torch
from torch import Tensor

from methods.layers.projection import consistent_with

Velocity = Callable[[Tensor, Tensor], Tensor]
"""v(t, x) for one mixture each, at times `(B,)` and states `(B, K, L)`."""


def start(mean_source: Tensor, z: Tensor) -> Tensor:
    """Eq. (9): x₀ = S̄ + P⊥Z."""
    return consistent_with(mean_source, z)


def interpolate(x0: Tensor, x1: Tensor, t: Tensor) -> Tensor:
    """Eq. (6): x_t = t·x₁ + (1 − t)·x₀, with a time `(B,)` for each example."""
    return torch.lerp(x0, x1, t[:, None, None])
