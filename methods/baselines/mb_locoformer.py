"""MB-Locoformer: TF-Locoformer blocks (Saijo et al., 2024) between a mel-band split and unsplit.

Features are `(B, N, T, D)`: batch, band, frame and feature.
"""

import torch
from pydantic import PositiveInt
from torch import Tensor, nn
from torch.nn import functional as F

from methods.layers.attention import attend, rotate
from methods.layers.band_transformer import BAND_TRANSFORMER_SCALES, BandTransformerSettings
from methods.layers.bands import BandSplit, BandUnsplit, mel_bands
from methods.layers.convolution import ConvSwiGlu, Kernel
from methods.layers.level import rms
from methods.layers.norms import GlobalNorm, RmsGroupNorm
from methods.layers.planes import to_complex, to_planes, widened
from methods.layers.spectral import Stft
from methods.predictive import Predictive

# The axes once the features are cut into heads, `(B, N, T, heads, head_width)`.
_BAND, _FRAME = -4, -3


class MBLocoformerSettings(BandTransformerSettings):
    """The defaults give the paper's 39M parameters at 24 kHz."""

    ffn_width: PositiveInt = 656
    """The hidden features of a Conv-SwiGLU."""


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

    def __init__(self, settings: MBLocoformerSettings, axis: int, kernel: Kernel) -> None:
        super().__init__()
        width = settings.width
        self.before, self.attention, self.after = (
            nn.Sequential(RmsGroupNorm(width, settings.norm_groups), layer)
            for layer in (
                ConvSwiGlu(width, settings.ffn_width, kernel),
                AxisAttention(width, settings.heads, axis),
                ConvSwiGlu(width, settings.ffn_width, kernel),
            )
        )

    def forward(self, features: Tensor) -> Tensor:
        features = features.add(self.before(features), alpha=0.5)
        features = features.add(self.attention(features))
        return features.add(self.after(features), alpha=0.5)


class MBLocoformerNetwork(nn.Module):
    """Complex masks on the mixture's STFT."""

    def __init__(self, settings: MBLocoformerSettings, sample_rate: int, num_sources: int) -> None:
        super().__init__()
        bands = mel_bands(sample_rate, settings.frame, settings.bands, settings.band_overlap)
        paths = (_BAND, (1, settings.ffn_band_kernel)), (_FRAME, (settings.ffn_time_kernel, 1))
        self.stft = Stft(settings.frame, settings.hop)
        self.masker = nn.Sequential(
            BandSplit(bands, settings.width, settings.compression, settings.magnitude_weight),
            GlobalNorm(settings.width),
            *(LocoformerPath(settings, *path) for path in paths * settings.depth),
            RmsGroupNorm(settings.width, settings.norm_groups),
            BandUnsplit(bands, settings.width, num_sources),
        )

    def forward(self, mixture: Tensor) -> Tensor:
        """`(B, L)` to `(B, K, L)`."""
        level = rms(mixture)
        spectrum = self.stft(mixture / level)
        masks = to_complex(widened(self.masker(to_planes(spectrum)))).transpose(1, 2)
        return self.stft.inverse(masks * spectrum[:, None], mixture.shape[-1]) * level[:, None]


class MBLocoformer(Predictive[MBLocoformerSettings]):
    """The paper's strongest predictive baseline."""

    label = "MB-Locoformer"
    settings_type = MBLocoformerSettings
    replayable = True
    network: MBLocoformerNetwork
    scales = {
        **BAND_TRANSFORMER_SCALES,
        "cpu": {
            **BAND_TRANSFORMER_SCALES["cpu"],
            "train.steps": 48_000,
            "train.validate_every": 2000,
        },
    }

    def __init__(self, settings: MBLocoformerSettings, sample_rate: int, num_sources: int) -> None:
        super().__init__(settings, sample_rate, num_sources)
        self.network = MBLocoformerNetwork(settings, sample_rate, num_sources)

    def blocks(self) -> list[nn.Module]:
        return list(self.network.masker)
