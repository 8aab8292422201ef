"""Losses and orderings that do not care which source comes first."""

from functools import cache
from itertools import permutations

import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

_EPS = 1e-8
_MOST_LISTED = 5  # up to this many sources, trying all K! orders on the device is the quicker way


def best_permutation(cost: Tensor) -> tuple[Tensor, Tensor]:
    """Match outputs to targets one to one, at the least mean cost.

    Args:
        cost: `(..., K, K)`, the cost of giving output i the target j.

    Returns:
        The mean cost of the best match, `(...)`, and the target of each output, `(..., K)`.
    """
    outputs = torch.arange(cost.shape[-1], device=cost.device)
    if len(outputs) > _MOST_LISTED:
        order = assignment(cost)
        return cost.gather(-1, order[..., None])[..., 0].mean(-1), order
    orders = _orders(len(outputs), cost.device)
    least, which = cost[..., outputs, orders].mean(-1).min(-1)
    return least, orders[which]


@cache
@torch.inference_mode(False)
def _orders(count: int, device: torch.device) -> Tensor:
    """All K! orders, sent once: a GPU stops to receive a list."""
    return torch.tensor(list(permutations(range(count))), device=device)


def assignment(cost: Tensor) -> Tensor:
    """The column `(..., K)` of each row in the cheapest matching. It is solved on the CPU."""
    if cost.is_meta:
        return torch.empty(cost.shape[:-1], dtype=torch.long, device=cost.device)
    matrices = cost.detach().reshape(-1, *cost.shape[-2:]).float().nan_to_num().cpu()
    orders = np.stack([linear_sum_assignment(matrix)[1] for matrix in matrices.numpy()])
    return torch.as_tensor(orders, device=cost.device).view(cost.shape[:-1])


def reorder(sources: Tensor, order: Tensor) -> Tensor:
    """Put source `order[b, i]` of `sources` `(B, K, ...)` at position i."""
    index = order.reshape(*order.shape, *[1] * (sources.ndim - 2))
    return sources.gather(1, index.expand_as(sources))


def pairwise_squared_error(outputs: Tensor, targets: Tensor) -> Tensor:
    """The mean squared error `(B, K, K)` of each output against each target, both `(B, K, L)`."""
    return (outputs[:, :, None] - targets[:, None]).square().mean(-1)


def negative_si_sdr_pit(estimates: Tensor, sources: Tensor) -> Tensor:
    """Minus the mean SI-SDR in dB `(B,)` under the best order of `estimates` `(B, K, L)`.

    Both are first made zero-mean.
    """
    estimates, sources = (each - each.mean(-1, keepdim=True) for each in (estimates, sources))
    with torch.no_grad():
        order = best_permutation(-si_sdr(estimates[:, :, None], sources[:, None]))[1]
    return -si_sdr(estimates, reorder(sources, order)).mean(-1)


def si_sdr(estimates: Tensor, sources: Tensor) -> Tensor:
    """The SI-SDR in dB along the last axis. Means are left as they are."""
    energy = sources.square().sum(-1)
    scale = (estimates * sources).sum(-1) / (energy + _EPS)
    distortion = torch.addcmul(estimates, -scale[..., None], sources).square().sum(-1)
    return 10 * torch.log10(scale.square() * energy / (distortion + _EPS) + _EPS)
