"""A reconstruction of EDSep (Dong, Wang and Mao, 2025): DiffSep with a network that predicts μ_t.

The preconditioning and the sampler are those of EDM (Karras et al., 2022), adapted to the mixing
process. They are not taken from the EDSep paper, whose equations may differ.
"""

import math

from pydantic import Field, NonNegativeFloat
from torch import Tensor

from methods.diffusion.base import DiffusionMethod
from methods.diffusion.samplers import Denoiser, stochastic_heun
from methods.diffusion.sde import apply
from methods.diffusion.settings import DiffusionSettings
from methods.randomness import Randomness


class EDSepSettings(DiffusionSettings):
    """The `model.*` settings of EDSep."""

    inference_only = frozenset({"churn", "project"})

    churn: NonNegativeFloat = Field(1.0, description="Time diffused before a step, in steps.")

    def departures(self) -> list[str]:
        reconstruction = (
            f"A reconstruction: the denoiser, the loss weight and the sampler (churn {self.churn}) "
            "are adapted from EDM, not taken from the EDSep paper."
        )
        return [reconstruction, *super().departures()]


class EDSep(DiffusionMethod[EDSepSettings]):
    """DiffSep's diffusion, guided by a denoiser.

    D = C_skip x + C_out F(C_in x, t, y), where the input and the target of F have variance 1.
    """

    label = "EDSep (reconstruction)"
    settings_type = EDSepSettings
    replayable = True
    default_nfe = 50
    divide_by_time = False

    def preconditioning(self, t: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The pairs C_skip, C_out and C_in."""
        # The deviation of μ_t, for independent sources whose sum has variance 1.
        signal = self.sde.decay(t) / math.sqrt(self.num_sources)
        c_in = (signal**2 + self.sde.variance(t)).rsqrt()
        return (signal * c_in) ** 2, signal * self.sde.deviation(t) * c_in, c_in

    def mean_from_network(self, x: Tensor, t: Tensor, mixture: Tensor) -> Tensor:
        c_skip, c_out, c_in = self.preconditioning(t)
        return apply(c_skip, x) + apply(c_out, self.network(apply(c_in, x), t, mixture))

    def error_scale(self, t: Tensor) -> Tensor:
        return self.preconditioning(t)[1]

    def sample(self, denoise: Denoiser, x: Tensor, nfe: int, random: Randomness) -> Tensor:
        min_time, churn = self.settings.min_time, self.settings.churn
        return stochastic_heun(self.sde, denoise, x, nfe, random, min_time=min_time, churn=churn)
