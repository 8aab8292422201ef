"""Noise shaping (Sec. III-D): the variance of Z, read from the mixture."""

import torch
from scipy.fft import next_fast_len
from torch import Tensor


def energy_envelope(signal: Tensor, window_length: int) -> Tensor:
    """e(s̄): the local mean of the squared signal `(B, L)` under a centred Hamming window."""
    half, length = window_length // 2, signal.shape[-1]
    window = torch.hamming_window(2 * half + 1, False, device=signal.device, dtype=signal.dtype)
    size = next_fast_len(length + 2 * half, real=True)
    product = torch.fft.rfft(signal.square(), size) * torch.fft.rfft(window / window.sum(), size)
    envelope: Tensor = torch.fft.irfft(product, size)[..., half : half + length]
    return envelope.clamp_min(0)


def active_power(envelope: Tensor, threshold_db: float) -> Tensor:
    """σ_act(s̄)² `(B, 1)`: the envelope's mean where it is within `threshold_db` of its peak."""
    active = envelope >= envelope.amax(-1, keepdim=True) * 10 ** (threshold_db / 10)
    return (envelope * active).sum(-1, keepdim=True) / active.sum(-1, keepdim=True)
