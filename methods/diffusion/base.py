"""The loss and the separation rule that DiffSep and EDSep share."""

from typing import ClassVar, TypeVar

import torch
from torch import Tensor, nn

from methods.base import Method
from methods.diffusion.ncsnpp import ResidualBlock
from methods.diffusion.samplers import Denoiser
from methods.diffusion.sde import MixingSde, apply
from methods.diffusion.settings import SCALES, DiffusionSettings
from methods.diffusion.waveform_networks import MaskNetwork, SpectrumNetwork
from methods.layers.level import rms
from methods.layers.projection import consistent_with
from methods.permutations import (
    best_permutation,
    negative_si_sdr_pit,
    pairwise_squared_error,
    reorder,
)
from methods.randomness import Randomness

SettingsT = TypeVar("SettingsT", bound=DiffusionSettings)


class DiffusionMethod(Method[SettingsT]):
    """A denoiser D(x, t, y) ≈ μ_t of the mixing process, and a sampler that uses it.

    A subclass says how its network gives D, how errors are weighted, and how to sample.

    Attributes:
        divide_by_time: Whether NCSN++ divides its output by t, as a score network does.
    """

    scales = SCALES
    divide_by_time: ClassVar[bool]

    def __init__(self, settings: SettingsT, sample_rate: int, num_sources: int) -> None:
        super().__init__(settings, sample_rate, num_sources)
        self.sde = MixingSde(settings.gamma, settings.sigma_min, settings.sigma_max)
        self.network = (
            MaskNetwork(settings, num_sources, self.sde)
            if settings.output == "masks"
            else SpectrumNetwork(settings, num_sources, divide_by_time=self.divide_by_time)
        )

    def mean_from_network(self, x: Tensor, t: Tensor, mixture: Tensor) -> Tensor:
        """D, from one call of a `SpectrumNetwork`."""
        raise NotImplementedError

    def error_scale(self, t: Tensor) -> Tensor:
        """The pair W_t of the loss ‖W_t⁻¹(D − μ_t)‖²."""
        raise NotImplementedError

    def sample(self, denoise: Denoiser, x: Tensor, nfe: int, random: Randomness) -> Tensor:
        """Take a state at t = 1 to the sources with `nfe` calls of `denoise`."""
        raise NotImplementedError

    def denoise(self, x: Tensor, t: Tensor, mixture: Tensor) -> Tensor:
        """Estimate μ_t from a state `(B, K, L)` at times `(B,)` and a normalised mixture."""
        if self.settings.output == "masks":
            return self.network(x, t, mixture)
        return self.mean_from_network(x, t, mixture)

    def loss(self, mixture: Tensor, sources: Tensor, random: Randomness) -> Tensor:
        """The weighted error of D, at a random time or at the state that sampling starts from.

        That state holds nothing of the sources' order, so its target is the best permutation.
        """
        mixture, offset, scale = self._normalize(mixture)
        sources = reorder((sources - offset) / scale, random.uniform(self.num_sources).argsort())

        at_start = random.uniform() < self.settings.start_probability
        t = torch.where(at_start, 1, 1 - (1 - self.settings.min_time) * random.uniform())
        mean = apply(self.sde.decay(t), sources)
        center = torch.where(at_start[:, None, None], mixture[:, None] / self.num_sources, mean)
        estimate = self.denoise(center + self._noise(t, mixture, random), t, mixture)
        if self.settings.loss == "si_sdr":
            return negative_si_sdr_pit(apply(1 / self.sde.decay(t), estimate), sources)

        weight = 1 / self.error_scale(t)
        cost = pairwise_squared_error(apply(weight, estimate), apply(weight, mean))
        in_order = cost.diagonal(dim1=1, dim2=2).mean(-1)
        return torch.where(at_start, best_permutation(cost)[0], in_order)

    def separate(self, mixture: Tensor, nfe: int, random: Randomness) -> Tensor:
        mixture, offset, scale = self._normalize(mixture)

        def denoise(x: Tensor, t: Tensor) -> Tensor:
            return self.denoise(x, t.expand(len(x)), mixture)

        x = mixture[:, None] / self.num_sources + self._noise(mixture.new_ones(()), mixture, random)
        estimates = self.sample(denoise, x, nfe, random)
        if self.settings.project:
            estimates = consistent_with(mixture / self.num_sources, estimates)
        return estimates * scale + offset

    def blocks(self) -> list[nn.Module]:
        return [module for module in self.modules() if isinstance(module, ResidualBlock)]

    def _noise(self, t: Tensor, mixture: Tensor, random: Randomness) -> Tensor:
        return apply(self.sde.deviation(t), random.normal(self.num_sources, mixture.shape[-1]))

    def _normalize(self, mixture: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The mixture at mean 0 and variance 1, and the sources' offset and scale `(B, 1, 1)`."""
        mean = mixture.mean(-1, keepdim=True)
        scale = rms(mixture - mean)
        return (mixture - mean) / scale, mean[:, None] / self.num_sources, scale[:, None]
