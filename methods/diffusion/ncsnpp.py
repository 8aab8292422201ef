"""NCSN++ (Song et al., 2021), the time-conditioned U-Net of both diffusion baselines."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import TypeVar

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.diffusion.settings import UNetSettings

_LayerT = TypeVar("_LayerT", nn.Conv2d, nn.Linear)
_NEAR_ZERO = 1e-5
_SQRT_HALF = math.sqrt(0.5)


def downsample(x: Tensor) -> Tensor:
    """Halve both axes of `(B, C, H, W)` with the filter [1, 3, 3, 1] / 8."""
    return F.avg_pool2d(_blur(x), 2)


def upsample(x: Tensor) -> Tensor:
    """Double both axes of `(B, C, H, W)` with the filter [1, 3, 3, 1] / 4."""
    return _blur(F.interpolate(x, scale_factor=2))


def _blur(x: Tensor) -> Tensor:
    # [1, 3, 3, 1] is [1, 2, 1] convolved with [1, 1], which pooling or repeating supplies.
    # A strided or transposed depthwise convolution does the same, many times slower on a CPU.
    # The taps are computed where they are used: a GPU would stop to receive them from a list.
    taps = (1 + torch.arange(3, dtype=x.dtype, device=x.device) % 2) / 4
    return F.conv2d(x, taps.outer(taps).expand(x.shape[1], 1, 3, 3), padding=1, groups=x.shape[1])


def _initialized(layer: _LayerT, gain: float = 1.0) -> _LayerT:
    nn.init.xavier_uniform_(layer.weight, gain)
    if layer.bias is not None:
        nn.init.zeros_(layer.bias)
    return layer


def _conv(inputs: int, outputs: int, kernel: int, gain: float = 1.0) -> nn.Conv2d:
    return _initialized(nn.Conv2d(inputs, outputs, kernel, padding=kernel // 2), gain)


def _norm(channels: int, max_groups: int) -> nn.GroupNorm:
    counts = range(1, min(channels // 4, max_groups) + 1)
    return nn.GroupNorm(max(n for n in counts if channels % n == 0), channels, eps=1e-6)


class TimeEmbedding(nn.Module):
    """Frozen random Fourier features of ln t, then two linear layers: `(B,)` to `(B, 4·width)`."""

    frequencies: Tensor

    def __init__(self, width: int, fourier_scale: float) -> None:
        super().__init__()
        # Rounded, so that a checkpoint stored as float16 holds the very same frequencies.
        self.register_buffer("frequencies", (fourier_scale * torch.randn(width)).half().float())
        self.layers = nn.Sequential(
            _initialized(nn.Linear(2 * width, 4 * width)),
            nn.SiLU(),
            _initialized(nn.Linear(4 * width, 4 * width)),
            nn.SiLU(),
        )

    def forward(self, t: Tensor) -> Tensor:
        phase = 2 * math.pi * self.frequencies * t.log()[:, None]
        return self.layers(torch.cat([phase.sin(), phase.cos()], -1))


class Attention(nn.Module):
    """One head of residual self-attention over all positions."""

    def __init__(self, settings: UNetSettings, channels: int) -> None:
        super().__init__()
        self.norm = _norm(channels, settings.norm_groups)
        self.query = _initialized(nn.Linear(channels, channels))
        self.key = _initialized(nn.Linear(channels, channels))
        self.value = _initialized(nn.Linear(channels, channels))
        self.output = _initialized(nn.Linear(channels, channels), _NEAR_ZERO)

    def forward(self, x: Tensor) -> Tensor:
        h = self.norm(x).flatten(2).mT[:, None]
        h = self.output(F.scaled_dot_product_attention(self.query(h), self.key(h), self.value(h)))
        return (x + h.mT.reshape_as(x)) * _SQRT_HALF


class ResidualBlock(nn.Module):
    """BigGAN's residual block, with optional resampling inside and attention after it."""

    def __init__(
        self,
        settings: UNetSettings,
        inputs: int,
        outputs: int,
        resample: Callable[[Tensor], Tensor] | None = None,
        *,
        attend: bool = False,
    ) -> None:
        super().__init__()
        self.resample = resample
        self.norm_in = _norm(inputs, settings.norm_groups)
        self.conv_in = _conv(inputs, outputs, 3)
        self.time = _initialized(nn.Linear(4 * settings.width, outputs))
        self.norm_out = _norm(outputs, settings.norm_groups)
        self.conv_out = _conv(outputs, outputs, 3, _NEAR_ZERO)
        reshapes = resample is not None or inputs != outputs
        self.shortcut = _conv(inputs, outputs, 1) if reshapes else nn.Identity()
        self.attention = Attention(settings, outputs) if attend else nn.Identity()

    def forward(self, x: Tensor, embedding: Tensor) -> Tensor:
        h = F.silu(self.norm_in(x))
        if self.resample is not None:
            h, x = self.resample(h), self.resample(x)
        h = self.conv_in(h) + self.time(embedding)[..., None, None]
        h = self.conv_out(F.silu(self.norm_out(h)))
        return self.attention((self.shortcut(x) + h) * _SQRT_HALF)


def _skip_widths(settings: UNetSettings, level: int) -> list[int]:
    """The channels of an encoder level, after its entry and after each of its blocks."""
    above, own = (1, *settings.multipliers)[level : level + 2]
    return [settings.width * above] + [settings.width * own] * settings.blocks


class DownLevel(nn.Module):
    """One resolution of the encoder. Its entry lowers the resolution, except at the top."""

    def __init__(self, settings: UNetSettings, level: int, image_channels: int) -> None:
        super().__init__()
        widths = _skip_widths(settings, level)
        self.lower = ResidualBlock(settings, widths[0], widths[0], downsample) if level else None
        self.inject = _conv(image_channels, widths[0], 1 if level else 3)
        self.blocks = nn.ModuleList(
            ResidualBlock(settings, inputs, outputs, attend=level in settings.attention_levels)
            for inputs, outputs in pairwise(widths)
        )

    def forward(self, image: Tensor, above: Tensor, embedding: Tensor) -> list[Tensor]:
        """The outputs of the entry and of each block, given the image at this resolution."""
        skips = [self.inject(image)]
        if self.lower is not None:
            skips[0] = skips[0] + self.lower(above, embedding)
        for block in self.blocks:
            skips.append(block(skips[-1], embedding))
        return skips


class UpLevel(nn.Module):
    """One resolution of the decoder. Its entry raises the resolution, except at the bottom."""

    def __init__(self, settings: UNetSettings, level: int, image_channels: int) -> None:
        super().__init__()
        skips = _skip_widths(settings, level)
        width, bottom = skips[-1], level == len(settings.multipliers) - 1
        entry = width if bottom else _skip_widths(settings, level + 1)[-1]
        self.lift = None if bottom else ResidualBlock(settings, entry, entry, upsample)
        self.blocks = nn.ModuleList(
            ResidualBlock(settings, (width if index else entry) + skip, width)
            for index, skip in enumerate(reversed(skips))
        )
        attend = level in settings.attention_levels
        self.attention = Attention(settings, width) if attend else nn.Identity()
        self.tap = nn.Sequential(
            _norm(width, settings.norm_groups),
            nn.SiLU(),
            _conv(width, image_channels, 3, _NEAR_ZERO),
        )

    def forward(self, h: Tensor, skips: list[Tensor], embedding: Tensor) -> tuple[Tensor, Tensor]:
        """The features, and this level's term of the output pyramid."""
        if self.lift is not None:
            h = self.lift(h, embedding)
        for block, skip in zip(self.blocks, reversed(skips), strict=True):
            h = block(torch.cat([h, skip], 1), embedding)
        h = self.attention(h)
        return h, self.tap(h)


class NCSNpp(nn.Module):
    """Map an image `(B, inputs, H, W)` and times `(B,)` to `(B, outputs, H, W)`.

    Attributes:
        stride: H and W must be multiples of this.
    """

    def __init__(
        self, settings: UNetSettings, inputs: int, outputs: int, *, divide_by_time: bool
    ) -> None:
        super().__init__()
        levels = range(len(settings.multipliers))
        deepest = settings.width * settings.multipliers[-1]
        self.stride = 2 ** levels[-1]
        self.divide_by_time = divide_by_time
        self.embedding = TimeEmbedding(settings.width, settings.fourier_scale)
        self.down = nn.ModuleList(DownLevel(settings, level, inputs) for level in levels)
        self.middle = nn.ModuleList(
            ResidualBlock(settings, deepest, deepest, attend=attend) for attend in (True, False)
        )
        self.up = nn.ModuleList(UpLevel(settings, level, inputs) for level in reversed(levels))
        # Its default bias matters: magnitude expansion follows, and has no slope at zero.
        self.output = nn.Conv2d(inputs, outputs, 1)

    def forward(self, image: Tensor, t: Tensor) -> Tensor:
        embedding = self.embedding(t)
        h = image = image.contiguous(memory_format=torch.channels_last)
        skips: list[list[Tensor]] = []
        for level in self.down:
            image = downsample(image) if skips else image
            skips.append(level(image, h, embedding))
            h = skips[-1][-1]
        for block in self.middle:
            h = block(h, embedding)
        h, pyramid = self.up[0](h, skips.pop(), embedding)
        for level in self.up[1:]:
            h, tap = level(h, skips.pop(), embedding)
            pyramid = upsample(pyramid) + tap
        if self.divide_by_time:
            pyramid = pyramid / t[:, None, None, None]
        return self.output(pyramid)
