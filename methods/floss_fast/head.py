"""The head: the velocity, from the state and the reading. Features are `(B, K, N, T, D)`."""

import torch
from torch import Tensor, nn

from methods.floss.blocks import ConditionedNorm, ConditionedResidual, TimeEmbedding
from methods.floss.objective import nearest_permutation
from methods.floss_fast.settings import FlossFastSettings
from methods.floss_fast.trunk import Reading
from methods.layers.bands import BandSplit, BandUnsplit
from methods.layers.convolution import ConvSwiGlu
from methods.layers.planes import conjugate, product, to_complex, to_planes, widened
from methods.layers.projection import p_perp
from methods.layers.spectral import Stft
from methods.permutations import reorder


class AcrossStreams(nn.Module):
    """Tells each stream the mean of all, which no permutation changes."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.shared = nn.Sequential(nn.Linear(width, width), nn.SiLU())
        self.output = nn.Linear(width, width)

    def forward(self, features: Tensor) -> Tensor:
        output: Tensor = self.output(self.shared(features).mean(1, keepdim=True))
        return output


class Head(nn.Module):
    """Each stream takes the candidate nearest to it, so permuting the streams permutes the output.

    At t = 0 the noise decides which that is, and later the signal in the state agrees with it.
    """

    def __init__(self, settings: FlossFastSettings, sample_rate: int, voices: int) -> None:
        super().__init__()
        self.voices, self.candidate_error = voices, settings.candidate_error
        self.is_trained = settings.flow_weight > 0
        bands, width = settings.bands(sample_rate), settings.head_width
        self.stft = Stft(settings.frame, settings.hop, "sqrt_hann")
        self.split = BandSplit(bands, width, settings.compression, magnitude_weight=0)
        self.time_embedding = TimeEmbedding(width)
        self.layers = nn.ModuleList(
            ConditionedResidual(layer, width, groups=1)
            for layer in (AcrossStreams(width), ConvSwiGlu(width, 2 * width, (3, 1)))
        )
        self.output_norm = ConditionedNorm(width, groups=1)
        self.masks = BandUnsplit(bands, width, outputs=2)
        for weight in self.masks.parameters():  # so that it starts as the closed form
            nn.init.zeros_(weight)

    def forward(self, time: Tensor, state: Tensor, reading: Reading) -> Tensor:
        """The velocity `(B, K, L)` at times `(B,)` and states `(B, K, L)`."""
        t, deviation = time[:, None, None], p_perp(state) / reading.level
        order = nearest_permutation(deviation, reading.candidates.detach(), self.voices)
        candidates = reorder(reading.candidates, order)

        # The remainder is t times the candidates' error, and 1 − t times the noise.
        remainder = deviation - t * candidates
        closed_form = candidates + self._gain(t) * remainder
        if not self.is_trained:  # inherited weights fit features that the trunk has moved on from
            return closed_form * reading.level

        slots = reading.slots.take_along_dim(order[..., None, None, None], 1)
        spectrum = to_planes(self.stft(t * remainder))
        features = slots + self.split(product(spectrum, conjugate(reading.phase)))
        condition = self.time_embedding(time)
        for layer in self.layers:
            features = layer(features, condition)
        on_mixture, on_remainder = widened(
            self.masks(self.output_norm(features, condition))
        ).unbind(-3)
        masked = product(on_mixture, reading.spectrum) + product(on_remainder, spectrum)
        learned = p_perp(self.stft.inverse(to_complex(masked), state.shape[-1]))
        return (closed_form + learned) * reading.level

    def _gain(self, t: Tensor) -> Tensor:
        """The best estimate of error minus noise from the remainder, if both were white."""
        error = self.candidate_error
        return torch.div(error * t - (1 - t), error * t**2 + (1 - t) ** 2)
