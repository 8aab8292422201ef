"""Permutation equivariant training, PET (Sec. III-B), with the choices that Table 1 varies."""

from collections.abc import Callable

import torch
from torch import Tensor

from methods.floss.flow import Velocity, interpolate
from methods.permutations import assignment, best_permutation, pairwise_squared_error, reorder
from methods.randomness import Randomness

LOG_SNR_RANGE_DB = (-80.0, 100.0)

SampleLoss = Callable[[Tensor, Tensor], Tensor]
"""From velocities and their targets `(B, K, L)` to losses `(B,)`."""

_EPS = 1e-12


def pet_loss(
    v: Velocity, x0: Tensor, x1: Tensor, t: Tensor, loss: SampleLoss, permutation: str, voices: int
) -> Tensor:
    """Eq. (17), for one draw `(B,)` of t from λ_t. With the Euclidean permutation, eq. (15)."""
    x1 = nearest_order(first_estimate(v, x0) if permutation == "pit" else x0, x1, voices)
    return loss(v(t, interpolate(x0, x1, t)), x1 - x0)


def sample_loss(kind: str, velocity: Tensor, target: Tensor) -> Tensor:
    """The loss `(B,)` for the target πx₁ − x₀: `raw`, `normalized` or `db`."""
    # Eq. (16), as a mean over the samples.
    error = (velocity - target).square().mean((1, 2))
    if kind == "raw":
        return error
    # Eq. (18). The paper divides by ‖x₁ − x₀‖², which depends on the order that the sources
    # happen to be given in. This divides by the permuted target, which does not.
    normalized = (error + _EPS) / (target.square().mean((1, 2)) + _EPS)
    # Eq. (19).
    return normalized if kind == "normalized" else 10 * torch.log10(normalized)


@torch.no_grad()
def first_estimate(v: Velocity, x0: Tensor) -> Tensor:
    """The anchor of π^PIT: at t = 0, eq. (16) is ‖(x₀ + v(0, x₀)) − πx₁‖², and v ignores π."""
    return x0 + v(x0.new_zeros(len(x0)), x0)


def nearest_order(anchor: Tensor, x1: Tensor, voices: int | None = None) -> Tensor:
    """πx₁ for the π that minimises ‖anchor − πx₁‖. With x₀ as the anchor, that is π^EUC.

    Only the first `voices` streams move; by default, all.
    """
    return reorder(x1, nearest_permutation(anchor, x1, voices))


def nearest_permutation(anchor: Tensor, x1: Tensor, voices: int | None = None) -> Tensor:
    """That π, `(B, K)`."""
    order = best_permutation(pairwise_squared_error(anchor[:, :voices], x1[:, :voices]))[1]
    staying = torch.arange(order.shape[1], x1.shape[1], device=order.device)
    return torch.cat([order, staying.expand(len(order), -1)], 1)


def draw_times(law: str, zero_probability: float, random: Randomness) -> Tensor:
    """Times `(B,)` with the density λ_t: δ_t with `zero_probability`, and otherwise `law`.

    The law is uniform in t, or uniform in the log-SNR r = 20·log₁₀(t / (1 − t)), which is
    λ_t = C / (t(1 − t)).
    """
    coin, t = random.uniform(2).unbind(-1)
    if law == "log_snr":
        low, high = LOG_SNR_RANGE_DB
        t = 1 / (1 + 10 ** (-(low + (high - low) * t) / 20))
    return torch.where(coin < zero_probability, 0.0, t)


def transport_partners(x0: Tensor, x1: Tensor, beta: float) -> Tensor:
    """The conditional optimal transport before eq. (15): the index `(B,)` of each x₁'s x₀.

    The cost of a pair is C_ij = min_π ‖x₀ⁱ − πx₁ʲ‖² + β‖s̄ⁱ − s̄ʲ‖².
    """
    batch, sources = x1.shape[:2]
    distances = torch.cdist(x1.flatten(0, 1), x0.flatten(0, 1)).square()
    distances = distances.view(batch, sources, batch, sources).transpose(1, 2)
    conditions = torch.cdist(x1.mean(1), x0.mean(1)).square()
    cost = sources * best_permutation(distances)[0] + beta * conditions
    return assignment(cost)
