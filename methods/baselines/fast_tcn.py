"""A faster forward pass for asteroid's Conv-TasNet."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.layers.norms import global_norm
from methods.layers.planes import widened

_EPS = 1e-8


class TcnBlock(nn.Module):
    """The function and the weights of asteroid's `Conv1DBlock`, computed with the channels last.

    The pointwise convolutions are then matrix products, and the compiler fuses all the rest.
    """

    def __init__(self, block: Any) -> None:
        super().__init__()
        self.shared_block = block.shared_block
        self.res_conv, self.skip_conv = block.res_conv, block.skip_conv

    def forward(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The residual and the skip output `(B, C, T)` of features `(B, C, T)`."""
        widen, first_slope, first_norm, depthwise, second_slope, second_norm = self.shared_block
        hidden = _pointwise(features.mT, widen)
        hidden = _global_norm(_prelu(widened(hidden), first_slope), first_norm)
        hidden = _global_norm(_prelu(_depthwise(hidden, depthwise), second_slope), second_norm)
        return _pointwise(hidden, self.res_conv).mT, _pointwise(hidden, self.skip_conv).mT


def masks_of(masker: Any, features: Tensor) -> Tensor:
    """What asteroid's `TDConvNet` makes of `(B, F, T)`: masks `(B, K, F, T)`.

    Its own forward pass sends a constant to the device, and a GPU stops to receive it.
    """
    hidden, skips = masker.bottleneck(features), features.new_zeros(())
    for block in masker.TCN:
        residual, skip = block(hidden)
        hidden, skips = hidden + residual, skips + widened(skip)
    masks: Tensor = masker.output_act(masker.mask_net(skips))
    return masks.unflatten(1, (masker.n_src, -1))


def _pointwise(features: Tensor, conv: nn.Conv1d) -> Tensor:
    return F.linear(features, conv.weight[..., 0], conv.bias)


def _depthwise(features: Tensor, conv: Any) -> Tensor:
    (dilation,), (padding,), frames = conv.dilation, conv.padding, features.shape[1]
    padded = F.pad(features, (0, 0, padding, padding))
    total: Tensor = conv.bias
    for index, tap in enumerate(conv.weight[:, 0].T.contiguous()):
        total = torch.addcmul(total, padded.narrow(1, index * dilation, frames), tap)
    return total


def _prelu(features: Tensor, prelu: nn.PReLU) -> Tensor:
    return torch.where(features > 0, features, prelu.weight * features)


def _global_norm(features: Tensor, norm: Any) -> Tensor:
    return torch.addcmul(norm.beta, global_norm(features, _EPS), norm.gamma)
