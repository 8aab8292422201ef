"""The transformer blocks of FLOSS (Sec. III-C), on features `(B, S, N, T, D)`.

The axes are batch, stream (K sources and the mixture), band, frame and feature. Convolutions
see one stream at a time, and attention gets no position along S, so a block commutes with any
permutation of the streams, which is eq. (20).
"""

import math

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.layers.attention import attend, rotate
from methods.layers.convolution import GridConv, Kernel, convolve_together
from methods.layers.norms import rms_group_norm

# The axes once the features are cut into heads, `(B, S, N, T, heads, head_width)`.
_STREAM, _BAND, _FRAME = -5, -4, -3


class ConvAttention(nn.Module):
    """CMHSA: self-attention whose four projections are convolutions."""

    def __init__(self, width: int, heads: int, kernel: Kernel) -> None:
        super().__init__()
        self.heads = heads
        self.inputs = nn.ModuleList(GridConv(width, width, kernel) for _ in range(3))
        self.output = GridConv(width, width, kernel)

    def forward(self, features: Tensor) -> Tensor:
        query, key, value = (
            part.unflatten(-1, (self.heads, -1))
            for part in convolve_together(features, [*self.inputs])
        )
        output: Tensor = self.output(self.mix(query, key, value).flatten(-2))
        return output

    def mix(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        """Gather the values; a subclass decides who attends to whom."""
        raise NotImplementedError


class BandSourceJointAttention(ConvAttention):
    """BSJA: within a frame, every band of every stream attends to all the others."""

    def mix(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        return attend(rotate(query, _BAND), rotate(key, _BAND), value, (_STREAM, _BAND))


class TimeSourceParallelAttention(ConvAttention):
    """TSPA: attention along the frames and attention across the streams, summed."""

    def mix(self, query: Tensor, key: Tensor, value: Tensor) -> Tensor:
        along_time = attend(rotate(query, _FRAME), rotate(key, _FRAME), value, (_FRAME,))
        return along_time + attend(query, key, value, (_STREAM,))


class TimeEmbedding(nn.Module):
    """Times `(B,)` in [0, 1] to conditions `(B, D)`: sinusoids of 1000·t and a small MLP."""

    FREQUENCIES = 128

    def __init__(self, width: int) -> None:
        super().__init__()
        self.mlp = nn.Sequential(
            nn.Linear(2 * self.FREQUENCIES, width), nn.SiLU(), nn.Linear(width, width)
        )

    def forward(self, time: Tensor) -> Tensor:
        index = torch.arange(self.FREQUENCIES, device=time.device, dtype=time.dtype)
        angles = 1000 * time[:, None] * torch.exp(-math.log(10_000) * index / self.FREQUENCIES)
        return F.silu(self.mlp(torch.cat([angles.cos(), angles.sin()], -1)))


class ConditionedNorm(nn.Module):
    """RMSGroupNorm whose shift and scale come from the condition, and start at zero."""

    def __init__(self, width: int, groups: int) -> None:
        super().__init__()
        self.groups = groups
        self.modulation = _zero_linear(width, 2 * width)

    def forward(self, features: Tensor, condition: Tensor) -> Tensor:
        shift, scale = self.modulation(condition)[:, None, None, None].chunk(2, -1)
        return torch.addcmul(shift, rms_group_norm(features, self.groups), 1 + scale)


class ConditionedResidual(nn.Module):
    """DiT's adaLN-Zero around a layer f: h + gate·f(norm(h)). It starts as the identity."""

    def __init__(self, layer: nn.Module, width: int, groups: int) -> None:
        super().__init__()
        self.norm = ConditionedNorm(width, groups)
        self.layer = layer
        self.gate = _zero_linear(width, width)

    def forward(self, features: Tensor, condition: Tensor) -> Tensor:
        gate = self.gate(condition)[:, None, None, None]
        return torch.addcmul(features, gate, self.layer(self.norm(features, condition)))


def _zero_linear(inputs: int, outputs: int) -> nn.Linear:
    linear = nn.Linear(inputs, outputs)
    nn.init.zeros_(linear.weight)
    nn.init.zeros_(linear.bias)
    return linear
