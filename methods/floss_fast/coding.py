"""The trunk's two ends: from a spectrum to features for each band, and from those to masks.

Below the top band, each bin also has a few features of its own, which pass from one end to the
other. They come from convolutions, so what is learned about one harmonic holds for all.
"""

import math
from collections.abc import Mapping

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.floss_fast.settings import FlossFastSettings
from methods.layers.convolution import GridConv
from methods.layers.norms import GlobalNorm, RmsGroupNorm
from methods.layers.planes import conjugate, product, squared_magnitude, widened
from methods.layers.projection import p_perp


class Encoder(nn.Module):
    """Reads each bin's compressed magnitude, and the turns of its phase.

    The turn since the last frame is counted beyond that of a steady tone at the bin's centre, so it
    tells where in the bin a harmonic lies. The turn since the bin below tells where in the frame a
    sound lies. The phase itself tells nothing.
    """

    steady_turn: Tensor

    def __init__(self, settings: FlossFastSettings, bands: list[range]) -> None:
        super().__init__()
        self.compression, (*self.lower, self.top) = settings.compression, bands
        angles = 2 * math.pi * settings.hop / settings.frame * torch.arange(self.top.stop)
        self.register_buffer("steady_turn", torch.stack([angles.cos(), angles.sin()]), False)
        self.stem = GridConv(5, settings.bin_width, (5, 3))  # 5 bins by 3 frames
        inputs = [settings.bin_width * len(band) for band in self.lower] + [3 * len(self.top)]
        self.maps = nn.ModuleList(nn.Linear(count, settings.width) for count in inputs)
        self.norm = GlobalNorm(settings.width)

    def forward(self, spectrum: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Planes `(B, T, 2, F)` to three things.

        Returns:
            The bands' features `(B, N, T, D)`, the lower bins' `(B, T, bins, bin_width)`, and the
            planes at unit magnitude.
        """
        squared, cut = squared_magnitude(spectrum), self.top.start
        magnitude, phase = (squared.log() * self.compression / 2).exp(), spectrum * squared.rsqrt()
        expected = product(F.pad(phase, (0, 0, 0, 0, 1, -1)), self.steady_turn)
        planes = torch.cat([2 * magnitude, magnitude * product(phase, conjugate(expected))], -2)
        below = F.pad(phase[..., :cut], (1, -1))
        upwards = magnitude[..., :cut] * product(phase[..., :cut], conjugate(below))
        bins = self.stem(torch.cat([planes[..., :cut], upwards], -2).mT)
        parts = [*F.silu(bins).split([len(band) for band in self.lower], -2), planes[..., cut:]]
        features = [linear(part.flatten(-2)) for part, linear in zip(parts, self.maps, strict=True)]
        return self.norm(torch.stack(features, 1)), bins, phase


class Decoder(nn.Module):
    """From features to each slot's masked copy of the mixture's planes, and to its features."""

    def __init__(self, settings: FlossFastSettings, bands: list[range], slots: int) -> None:
        super().__init__()
        self.count, fine = slots, settings.bin_width
        self.norm = RmsGroupNorm(settings.width, 1)
        outputs = [fine * len(band) for band in bands[:-1]] + [2 * slots * len(bands[-1])]
        self.maps = nn.ModuleList(nn.Linear(settings.width, count) for count in outputs)
        self.mix = GridConv(fine, 2 * fine, (3, 3))
        self.masks = nn.Linear(fine, 2 * slots)
        self.slots = nn.Linear(settings.width, slots * settings.head_width)

    def forward(self, features: Tensor, bins: Tensor, spectrum: Tensor) -> tuple[Tensor, Tensor]:
        hidden = self.norm(features)
        *lower, top = (
            linear(band) for band, linear in zip(hidden.unbind(1), self.maps, strict=True)
        )
        guide = torch.cat(lower, -1).view_as(bins)
        value, gate = self.mix(guide + bins).chunk(2, -1)
        fine = self.masks(guide + value * F.silu(gate)).mT
        masks = widened(torch.cat([fine, top.unflatten(-1, (2 * self.count, -1))], -1))
        masks = p_perp(masks.unflatten(-2, (self.count, 2)).transpose(1, 2))
        slots = self.slots(hidden).unflatten(-1, (self.count, -1)).movedim(-2, 1)
        return product(masks, spectrum), slots


def with_silent_slot(weights: Mapping[str, Tensor], decoder: str) -> dict[str, Tensor]:
    """The last layers of the `Decoder` with that prefix, with one more slot, whose source is zero.

    Of K sources, each is (1 + m)·y/K for its mask m and the mixture y. To stay so as one of K + 1,
    it needs the mask (1 + m)·(K + 1)/K − 1, and the new source needs −1.
    """
    count = len(weights[f"{decoder}masks.bias"]) // 2
    top = sum(name.startswith(f"{decoder}maps.") for name in weights) // 2 - 1
    grown: dict[str, Tensor] = {}
    for layer in ("masks", f"maps.{top}", "slots"):
        names = f"{decoder}{layer}.weight", f"{decoder}{layer}.bias"
        both = torch.column_stack([weights[name].float() for name in names])
        rows = F.pad(both.unflatten(0, (count, -1)), (0, 0, 0, 0, 0, 1))
        if layer != "slots":
            rows[:-1] = (rows[:-1] - rows[:-1].mean(0)) * (count + 1) / count
            real_biases = rows[..., -1].chunk(2, 1)[0]
            real_biases[:-1] += 1 / count
            real_biases[-1] = -1
        grown |= {names[0]: rows[..., :-1].flatten(0, 1), names[1]: rows[..., -1].flatten()}
    return grown
