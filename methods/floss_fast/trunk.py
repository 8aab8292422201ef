"""The trunk: all that is learned from the mixture alone. Features are `(B, N, T, D)`."""

import math
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.floss_fast.settings import FlossFastSettings
from methods.layers.bands import BandUnsplit
from methods.layers.level import rms
from methods.layers.locoformer import locoformer_paths
from methods.layers.norms import GlobalNorm, RmsGroupNorm
from methods.layers.planes import (
    conjugate,
    product,
    squared_magnitude,
    to_complex,
    to_planes,
    widened,
)
from methods.layers.projection import p_perp
from methods.layers.spectral import Stft


class Reading(NamedTuple):
    """What the trunk made of a mixture, at the level where s̄ has unit RMS."""

    level: Tensor
    """That RMS, `(B, 1, 1)`."""
    spectrum: Tensor
    """The planes of s̄, `(B, 1, T, 2, F)`."""
    phase: Tensor
    """Those at unit magnitude."""
    candidates: Tensor
    """An estimate g of P⊥S, `(B, K, L)`."""
    slots: Tensor
    """Features for each candidate, `(B, K, N, T, head_width)`."""


class AcrossBands(nn.Module):
    """A gated layer that sees all the bands of one frame."""

    def __init__(self, bands: int, width: int, hidden: int) -> None:
        super().__init__()
        self.norm = RmsGroupNorm(width, 1)
        # Two matrices, as Muon's work grows with the square of a matrix's shorter side.
        self.value, self.gate = (nn.Linear(bands * width, hidden) for _ in range(2))
        self.contract = nn.Linear(hidden, bands * width)

    def forward(self, features: Tensor) -> Tensor:
        frames = self.norm(features).transpose(1, 2).flatten(2)
        update: Tensor = self.contract(self.value(frames) * F.silu(self.gate(frames)))
        return features + update.unflatten(-1, (features.shape[1], -1)).transpose(1, 2)


class AlongTime(nn.Module):
    """A bidirectional LSTM, with the same weights for every band."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.norm = RmsGroupNorm(width, 1)
        self.lstm = nn.LSTM(width, width, batch_first=True, bidirectional=True)
        self.contract = nn.Linear(2 * width, width)

    def forward(self, features: Tensor) -> Tensor:
        sequences = widened(self.norm(features)).flatten(0, 1)
        with _safe_precision(sequences.device):
            states = self.lstm(sequences)[0]
        update: Tensor = self.contract(states)
        return features + update.unflatten(0, features.shape[:2])


class Encoder(nn.Module):
    """From planes `(B, T, 2, F)` to features, and to the planes at unit magnitude.

    It reads each bin's compressed magnitude, and the turn of its phase since the last frame. The
    turn is counted beyond that of a steady tone at the bin's centre, so it tells where in the bin
    a harmonic lies. The phase itself tells nothing.
    """

    steady_turn: Tensor

    def __init__(self, settings: FlossFastSettings, bands: list[range]) -> None:
        super().__init__()
        self.compression, self.bands = settings.compression, bands
        angles = 2 * math.pi * settings.hop / settings.frame * torch.arange(bands[-1].stop)
        self.register_buffer("steady_turn", torch.stack([angles.cos(), angles.sin()]), False)
        self.maps = nn.ModuleList(nn.Linear(3 * len(band), settings.width) for band in bands)
        self.norm = GlobalNorm(settings.width)

    def forward(self, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        squared = squared_magnitude(spectrum)
        magnitude, phase = (squared.log() * self.compression / 2).exp(), spectrum * squared.rsqrt()
        expected = product(F.pad(phase, (0, 0, 0, 0, 1, -1)), self.steady_turn)
        inputs = torch.cat([2 * magnitude, magnitude * product(phase, conjugate(expected))], -2)
        features = [
            linear(inputs[..., band.start : band.stop].flatten(-2))
            for band, linear in zip(self.bands, self.maps, strict=True)
        ]
        return self.norm(torch.stack(features, 1)), phase


class Decoder(nn.Module):
    """From features to each slot's masked copy of the mixture's planes, and to its features."""

    def __init__(self, settings: FlossFastSettings, bands: list[range], slots: int) -> None:
        super().__init__()
        self.norm = RmsGroupNorm(settings.width, 1)
        self.masks = BandUnsplit(bands, settings.width, slots)
        self.slots = nn.Linear(settings.width, slots * settings.head_width)

    def forward(self, features: Tensor, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.norm(features)
        masks = p_perp(widened(self.masks(hidden)).transpose(1, 2))
        slots = self.slots(hidden).unflatten(-1, (masks.shape[1], -1)).movedim(-2, 1)
        return product(masks, spectrum), slots


class Trunk(nn.Module):
    """From s̄ `(B, L)` to a `Reading` with `slots` candidates, by complex masks."""

    def __init__(self, settings: FlossFastSettings, sample_rate: int, slots: int) -> None:
        super().__init__()
        bands = settings.bands(sample_rate)
        self.stft = Stft(settings.frame, settings.hop, "sqrt_hann")
        self.encoder = Encoder(settings, bands)
        self.layers = nn.Sequential(*_layers(settings, len(bands)))
        self.decoder = Decoder(settings, bands, slots)

    def forward(self, mean_source: Tensor) -> Reading:
        level = rms(mean_source)[:, None]
        spectrum = to_planes(self.stft(mean_source[:, None] / level))
        features, phase = self.encoder(spectrum[:, 0])
        masked, slots = self.decoder(self.layers(features), spectrum)
        candidates = self.stft.inverse(to_complex(masked), mean_source.shape[-1])
        return Reading(level, spectrum, phase[:, None], candidates, slots)

    def blocks(self) -> list[nn.Module]:
        """All but the LSTMs, which do not compile."""
        layers = [layer for layer in self.layers if not isinstance(layer, AlongTime)]
        return [self.encoder, *layers, self.decoder]


def _layers(settings: FlossFastSettings, bands: int) -> Sequence[nn.Module]:
    depth, width, hidden = settings.depth, settings.width, settings.ffn_width
    if settings.trunk == "locoformer":
        return locoformer_paths(depth, width, hidden, settings.heads, groups=1, kernel=(3, 1))
    return [
        layer
        for _ in range(depth)
        for layer in (AcrossBands(bands, width, hidden), AlongTime(width))
    ]


def _safe_precision(device: torch.device) -> AbstractContextManager[object]:
    """Turn autocast off where it would harm an LSTM.

    cuDNN's would take fp16, and lose its smallest gradients. oneDNN's fails on a CPU with no bf16.
    """
    lacks_bf16 = device.type == "cpu" and not torch.cpu._is_avx512_bf16_supported()
    if device.type == "cuda" or lacks_bf16:
        return torch.autocast(device.type, enabled=False)
    return nullcontext()
