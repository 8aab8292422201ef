"""The trunk: all that is learned from the mixture alone. Features are `(B, N, T, D)`."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.floss_fast.settings import FlossFastSettings
from methods.layers.bands import BandUnsplit
from methods.layers.level import rms
from methods.layers.norms import GlobalNorm, RmsGroupNorm
from methods.layers.planes import conjugate, power, product, to_complex, to_planes, widened
from methods.layers.projection import p_perp
from methods.layers.spectral import EPS, Stft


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
        self.expand = nn.Linear(bands * width, 2 * hidden)
        self.contract = nn.Linear(hidden, bands * width)

    def forward(self, features: Tensor) -> Tensor:
        value, gate = self.expand(self.norm(features).transpose(1, 2).flatten(2)).chunk(2, -1)
        update: Tensor = self.contract(value * F.silu(gate))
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
        with _full_precision(sequences.device):
            states = self.lstm(sequences)[0]
        update: Tensor = self.contract(states)
        return features + update.unflatten(0, features.shape[:2])


class Trunk(nn.Module):
    """From s̄ `(B, L)` to a `Reading` with `slots` candidates, by complex masks."""

    steady_turn: Tensor

    def __init__(self, settings: FlossFastSettings, sample_rate: int, slots: int) -> None:
        super().__init__()
        self.compression, self.bands = settings.compression, settings.bands(sample_rate)
        width = settings.width
        self.stft = Stft(settings.frame, settings.hop, "sqrt_hann")
        angles = 2 * math.pi * settings.hop / settings.frame * torch.arange(self.stft.bins)
        self.register_buffer("steady_turn", torch.stack([angles.cos(), angles.sin()]), False)

        self.split = nn.ModuleList(nn.Linear(3 * len(band), width) for band in self.bands)
        self.input_norm = GlobalNorm(width)
        self.layers = nn.Sequential()
        for _ in range(settings.depth):
            self.layers.append(AcrossBands(len(self.bands), width, settings.ffn_width))
            self.layers.append(AlongTime(width))
        self.output_norm = RmsGroupNorm(width, 1)
        self.masks = BandUnsplit(self.bands, width, slots)
        self.slots = nn.Linear(width, slots * settings.head_width)

    def forward(self, mean_source: Tensor) -> Reading:
        level = rms(mean_source)[:, None]
        spectrum = to_planes(self.stft(mean_source[:, None] / level))
        phase = power(spectrum, 0)
        inputs = self._inputs(spectrum[:, 0], phase[:, 0])
        features = [
            linear(inputs[..., band.start : band.stop].flatten(-2))
            for band, linear in zip(self.bands, self.split, strict=True)
        ]
        hidden = self.output_norm(self.layers(self.input_norm(torch.stack(features, 1))))

        masks = p_perp(widened(self.masks(hidden)).transpose(1, 2))
        candidates = self.stft.inverse(to_complex(product(masks, spectrum)), mean_source.shape[-1])
        slots = self.slots(hidden).unflatten(-1, (masks.shape[1], -1)).movedim(-2, 1)
        return Reading(level, spectrum, phase, candidates, slots)

    def _inputs(self, spectrum: Tensor, phase: Tensor) -> Tensor:
        """`(B, T, 3, F)`: the compressed magnitude, and with it the turn since the last frame.

        The turn is counted beyond that of a steady tone at the bin's centre, so it tells where in
        the bin a harmonic lies. The phase itself tells nothing.
        """
        magnitude = (spectrum.square().sum(-2, keepdim=True) + EPS) ** (self.compression / 2)
        expected = product(F.pad(phase, (0, 0, 0, 0, 1, -1)), self.steady_turn)
        return torch.cat([2 * magnitude, magnitude * product(phase, conjugate(expected))], -2)


def _full_precision(device: torch.device) -> AbstractContextManager[object]:
    """cuDNN's LSTM would take fp16 under autocast, and lose its smallest gradients."""
    return torch.autocast("cuda", enabled=False) if device.type == "cuda" else nullcontext()
