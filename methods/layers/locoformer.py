"""TF-Locoformer's blocks (Saijo et al., 2024). Features are `(B, N, T, D)`, N being the band."""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.layers.attention import attend, rotate
from methods.layers.convolution import ConvSwiGlu, Kernel
from methods.layers.norms import RmsGroupNorm

# The axes once the features are cut into heads, `(B, N, T, heads, head_width)`.
_BAND_AXIS, FRAME_AXIS = -4, -3


class AxisAttention(nn.Module):
    """Self-attention with rotary positions along one axis."""

    def __init__(self, width: int, heads: int, axis: int) -> None:
        super().__init__()
        self.heads, self.axis = heads, axis
        self.inputs = nn.ModuleList(nn.Linear(width, width, bias=False) for _ in range(3))
        self.output = nn.Linear(width, width, bias=False)

    def forward(self, features: Tensor) -> Tensor:
        projected = F.linear(features, torch.cat([*self.inputs.parameters()]))
        query, key, value = projected.unflatten(-1, (3, self.heads, -1)).unbind(-3)
        mixed = attend(rotate(query, self.axis), rotate(key, self.axis), value, (self.axis,))
        output: Tensor = self.output(mixed.flatten(-2))
        return output


class LocoformerPath(nn.Module):
    """Attention between two half-weighted convolutional feed-forward layers, along one axis."""

    def __init__(
        self, width: int, hidden: int, heads: int, groups: int, axis: int, kernel: Kernel
    ) -> None:
        super().__init__()
        self.before, self.attention, self.after = (
            nn.Sequential(RmsGroupNorm(width, groups), layer)
            for layer in (
                ConvSwiGlu(width, hidden, kernel),
                AxisAttention(width, heads, axis),
                ConvSwiGlu(width, hidden, kernel),
            )
        )

    def forward(self, features: Tensor) -> Tensor:
        features = features.add(self.before(features), alpha=0.5)
        features = features.add(self.attention(features))
        return features.add(self.after(features), alpha=0.5)


def locoformer_paths(
    depth: int, width: int, hidden: int, heads: int, groups: int, kernel: Kernel
) -> list[LocoformerPath]:
    """`depth` pairs of paths, along the bands and then time, each with its side of `kernel`."""
    frames, bands = kernel
    pair = (_BAND_AXIS, (1, bands)), (FRAME_AXIS, (frames, 1))
    return [LocoformerPath(width, hidden, heads, groups, *path) for path in pair * depth]
