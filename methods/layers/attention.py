"""Multi-head attention and rotary positions, for features `(..., heads, head_width)`."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn import functional as F

_ROTARY_BASE = 10_000
_FEW_TOKENS = 4
_TOKENS_OF_A_TILE = 32


def rotate(features: Tensor, axis: int) -> Tensor:
    """Encode the index along `axis` (negative) by turning each pair of a head's features.

    Pair j of a head of width d is features j and j + d/2. It turns by index·10000^(−2j/d).
    """
    half = features.shape[-1] // 2
    rates = _ROTARY_BASE ** (-torch.arange(half, device=features.device) / half)
    index = torch.arange(features.shape[axis], device=features.device)
    angles = index.view(-1, *[1] * (-axis - 1)) * rates
    cos, sin = torch.stack([angles.cos(), angles.sin()]).to(features.dtype)
    if torch.compiler.is_compiling():  # the compiler cannot vectorise a roll
        first, second = features.chunk(2, -1)
        return torch.cat([first * cos - second * sin, second * cos + first * sin], -1)
    swapped = features.roll(half, -1)
    return torch.addcmul(features * torch.cat([cos, cos], -1), swapped, torch.cat([-sin, sin], -1))


def attend(query: Tensor, key: Tensor, value: Tensor, axes: Sequence[int]) -> Tensor:
    """Let all positions along `axes` (negative) attend to each other; other axes are batch."""
    heads, tokens = query.shape[-2], math.prod([query.shape[axis] for axis in axes])
    sums_are_cheap = query.device.type != "cpu" or torch.compiler.is_compiling()
    if len(axes) == 1 and tokens <= _FEW_TOKENS and sums_are_cheap:
        return attend_in_place(query, key, value, axes[0])
    token_axes = tuple(range(-1 - len(axes), -1))
    moved = [part.movedim(tuple(axes), token_axes) for part in (query, key, value)]
    shape = moved[0].shape
    query, key, value = (part.reshape(-1, heads, tokens, shape[-1]) for part in moved)
    return _attention(query, key, value).reshape(shape).movedim(token_axes, tuple(axes))


def attend_in_place(query: Tensor, key: Tensor, value: Tensor, axis: int) -> Tensor:
    """`attend` along a very short axis, by plain sums: a fused kernel would be mostly padding."""
    scale = query.shape[-1] ** -0.5
    scores = torch.stack([(query * one).sum(-1, keepdim=True) for one in key.split(1, axis)])
    weights = (scores * scale).softmax(0).to(value.dtype)
    terms = [weight * one for weight, one in zip(weights, value.split(1, axis), strict=True)]
    return sum(terms[1:], terms[0])


def _attention(query: Tensor, key: Tensor, value: Tensor) -> Tensor:
    is_wasteful = query.device.type == "cpu" or query.shape[-2] <= _TOKENS_OF_A_TILE
    if is_wasteful and query.dtype == torch.bfloat16:
        # In bf16 the fused CPU kernel is several times slower, and a GPU's would be mostly padding.
        return ((query * query.shape[-1] ** -0.5) @ key.mT).softmax(-1) @ value
    return F.scaled_dot_product_attention(query, key, value)
