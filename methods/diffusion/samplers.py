"""Samplers that run the mixing process backwards.

Each starts from a state `x` `(B, K, L)` at t = 1, calls the denoiser exactly `nfe` times and never
below `min_time`, and returns its estimate of the sources.
"""

from collections.abc import Callable
from itertools import pairwise

import torch
from torch import Tensor

from methods.diffusion.sde import MixingSde, apply
from methods.errors import InputError
from methods.layers.projection import p_perp
from methods.randomness import Randomness

Denoiser = Callable[[Tensor, Tensor], Tensor]
"""D(x, t): an estimate of the mean μ_t from a state `(B, K, L)` at the time `()`."""


def ancestral(
    sde: MixingSde, denoise: Denoiser, x: Tensor, nfe: int, random: Randomness, *, min_time: float
) -> Tensor:
    """DDPM-style sampling: draw x_s from its Gaussian posterior, given x_t and μ_t = D(x_t, t)."""
    times = _times(x, nfe, min_time)
    for t, s in pairwise(times):
        decay, variance = sde.transition(s, t)
        share = variance / sde.variance(t)
        x = apply(1 / decay, x + apply(share, denoise(x, t) - x))
        x = x + _noise((share * sde.variance(s)).sqrt(), x, random)
    # The same step to s = 0, where the posterior has no variance.
    return apply(1 / sde.decay(times[-1]), denoise(x, times[-1]))


def predictor_corrector(
    sde: MixingSde,
    denoise: Denoiser,
    x: Tensor,
    nfe: int,
    random: Randomness,
    *,
    min_time: float,
    snr: float,
) -> Tensor:
    """DiffSep's own sampler: at each time a Langevin step, then an Euler-Maruyama step.

    An odd `nfe` leaves out the first Langevin step.
    """
    steps = (nfe + 1) // 2
    for index, t in enumerate(_times(x, steps, min_time)):
        if index > 0 or nfe % 2 == 0:
            x = x + 2 * snr**2 * (denoise(x, t) - x) + 2 * snr * _noise(sde.deviation(t), x, random)
        score = apply(1 / sde.variance(t), denoise(x, t) - x)
        g = sde.diffusion(t)
        x = x + (sde.gamma * p_perp(x) + g**2 * score) / steps
        if index < steps - 1:
            x = x + g / steps**0.5 * random.normal(*x.shape[1:])
    return x


def stochastic_heun(
    sde: MixingSde,
    denoise: Denoiser,
    x: Tensor,
    nfe: int,
    random: Randomness,
    *,
    min_time: float,
    churn: float,
) -> Tensor:
    """EDM's second-order sampler, on u = x / decay: the sources plus noise of scale R_t.

    Each step first diffuses forwards by `churn` times its own length.
    """
    if nfe < 2 or nfe % 2:
        raise InputError(f"nfe={nfe} is impossible: a step takes two evaluations, so use 2, 4, ...")
    for t, s in pairwise(_times(x, nfe // 2 + 1, min_time)):
        tau = (t + churn * (t - s)).clamp(max=1)
        decay, variance = sde.transition(t, tau)
        x = apply(decay, x) + _noise(variance.sqrt(), x, random)

        # The slope du/dR = R⁻¹(u − D / decay) simplifies to L⁻¹(x − D).
        u = apply(1 / sde.decay(tau), x)
        step = sde.deviation(s) / sde.decay(s) - sde.deviation(tau) / sde.decay(tau)
        slope = apply(1 / sde.deviation(tau), x - denoise(x, tau))
        trial = apply(sde.decay(s), u + apply(step, slope))
        mean = denoise(trial, s)
        slope = (slope + apply(1 / sde.deviation(s), trial - mean)) / 2
        x = apply(sde.decay(s), u + apply(step, slope))
    return apply(1 / sde.decay(s), mean)


def _times(x: Tensor, count: int, min_time: float) -> tuple[Tensor, ...]:
    if count < 1:
        raise InputError("nfe must be 1 or more: sampling needs the network")
    return torch.linspace(1, min_time, count, dtype=x.dtype, device=x.device).unbind()


def _noise(deviation: Tensor, like: Tensor, random: Randomness) -> Tensor:
    return apply(deviation, random.normal(*like.shape[1:]))
