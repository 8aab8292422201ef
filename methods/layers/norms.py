"""Normalisation of features that lie on the last axis."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.layers.planes import widened

_EPS = 1e-5


def rms_group_norm(features: Tensor, groups: int) -> Tensor:
    """Divide each of `groups` equal parts of the last axis by its own RMS. There is no gain."""
    grouped = features.unflatten(-1, (groups, -1))
    gain = torch.rsqrt(grouped.square().mean(-1, keepdim=True) + _EPS)
    return (grouped * gain.to(features.dtype)).flatten(-2)  # CUDA's autocast widens the gain


def global_norm(features: Tensor, eps: float) -> Tensor:
    """Give each example `(B, ...)` mean 0 and variance 1, over all its axes. The type is kept."""
    if features.device.type == "cpu":
        return F.layer_norm(features, features.shape[1:], eps=eps)
    return global_norm_by_sums(features, eps)


def global_norm_by_sums(features: Tensor, eps: float) -> Tensor:
    """`global_norm` for a GPU, whose layer norm gives a whole example to one block of threads."""
    wide = widened(features)
    variance, mean = torch.var_mean(wide, tuple(range(1, wide.ndim)), correction=0, keepdim=True)
    return ((wide - mean) * torch.rsqrt(variance + eps)).to(features.dtype)


class RmsGroupNorm(nn.Module):
    """`rms_group_norm` with a learned gain per feature."""

    def __init__(self, width: int, groups: int) -> None:
        super().__init__()
        self.groups = groups
        self.gain = nn.Parameter(torch.ones(width))

    def forward(self, features: Tensor) -> Tensor:
        return rms_group_norm(features, self.groups) * self.gain.to(features.dtype)


class GlobalNorm(nn.Module):
    """One mean and variance per example, over all its axes; a gain and a bias per feature."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.gain = nn.Parameter(torch.ones(width))
        self.bias = nn.Parameter(torch.zeros(width))

    def forward(self, features: Tensor) -> Tensor:
        normal = global_norm(features, _EPS)
        return torch.addcmul(self.bias.to(normal.dtype), normal, self.gain.to(normal.dtype))
