"""FLOSS as a registered method: its scales, the rows of Table 1, its loss and its sampler."""

from collections import deque
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from methods.base import Method
from methods.floss import flow, objective
from methods.floss.network import FlossNetwork
from methods.floss.noise import active_power, energy_envelope
from methods.floss.settings import FlossSettings
from methods.layers.band_transformer import BAND_TRANSFORMER_SCALES
from methods.permutations import negative_si_sdr_pit
from methods.randomness import Randomness
from methods.settings import Variant

_AIDS = {"model.rank_tag": True, "model.cancel_noise": True, "model.mixture_injection": True}


class Floss(Method[FlossSettings]):
    """Source Separation by Flow Matching (Scheibler, Hershey, Doucet and Li, 2025)."""

    label = "FLOSS"
    settings_type = FlossSettings
    network: FlossNetwork
    default_nfe = 25
    default_variant = "3"
    variants = {
        "1": Variant("raw loss", {"model.loss": "raw"}),
        "2": Variant("normalised loss", {"model.loss": "normalized"}),
        "3": Variant("dB loss, PIT, 1% of examples at t = 0, envelope noise"),
        "4": Variant("Euclidean permutation", {"model.permutation": "euclidean"}),
        "5": Variant("no examples at t = 0", {"model.zero_time_probability": 0.0}),
        "6": Variant("0.1% of examples at t = 0", {"model.zero_time_probability": 0.001}),
        "7": Variant("half the examples at t = 0", {"model.zero_time_probability": 0.5}),
        "8": Variant("t uniform in log-SNR", {"model.time_law": "log_snr"}),
        "9": Variant(
            "t uniform in log-SNR, active-power noise",
            {"model.time_law": "log_snr", "model.noise": "active_power"},
        ),
    }
    scales = {
        "smoke": {
            **BAND_TRANSFORMER_SCALES["smoke"],
            **_AIDS,
            "train.warm_start_fraction": 0.5,
        },
        "mini": {
            **BAND_TRANSFORMER_SCALES["mini"],
            "model.bsja_kernel": (3, 1),
            "model.tspa_kernel": (1, 1),
        },
        "cpu": {
            **BAND_TRANSFORMER_SCALES["cpu"],
            **_AIDS,
            "model.bsja_kernel": (3, 1),
            "model.tspa_kernel": (1, 1),
            "train.steps": 24_000,
            "train.warm_start_fraction": 0.85,
            "train.second_stage_rate_factor": 0.25,
            "train.validate_every": 1000,
            "train.validation_nfe": 1,
        },
    }

    def __init__(self, settings: FlossSettings, sample_rate: int, num_sources: int) -> None:
        super().__init__(settings, sample_rate, num_sources)
        self.network = FlossNetwork(settings, sample_rate, num_sources)

    def loss(self, mixture: Tensor, sources: Tensor, random: Randomness) -> Tensor:
        settings = self.settings
        mean_source = mixture / self.num_sources
        start = self.draw_start(mean_source, random)
        end = flow.consistent_with(mean_source, sources)
        time = objective.draw_times(settings.time_law, settings.zero_time_probability, random)

        if settings.loss == "si_sdr":
            return negative_si_sdr_pit(start + self.network(time, start, mean_source), end)
        if settings.permutation == "pit" and settings.zero_time_probability == 1:
            # At t = 0 the input does not depend on the order, so one call serves both ends.
            velocity = self.network(time, start, mean_source)
            end = objective.nearest_order(start + velocity.detach(), end)
        else:
            start, end = self._couple(start, end, mean_source)
            velocity = self.network(time, flow.interpolate(start, end, time), mean_source)
        return objective.velocity_loss(settings.loss, velocity, end - start)

    def separate(self, mixture: Tensor, nfe: int, random: Randomness) -> Tensor:
        return deque(self.trajectory(mixture, nfe, random), maxlen=1)[0]

    def blocks(self) -> list[nn.Module]:
        net = self.network
        return [net.split, net.input_norm, *net.layers, net.output_norm, net.unsplit, net.mask]

    def trajectory(self, mixture: Tensor, nfe: int, random: Randomness) -> Iterator[Tensor]:
        """The estimates `(B, K, L)` after each of `nfe` Euler steps."""
        mean_source = mixture / self.num_sources
        return flow.euler(
            lambda time, state: self.network(time, state, mean_source),
            self.draw_start(mean_source, random),
            flow.step_sizes(self.settings.schedule, nfe),
        )

    def draw_start(self, mean_source: Tensor, random: Randomness) -> Tensor:
        """x₀ = S̄ + P⊥Z `(B, K, L)`, with Z shaped after s̄ `(B, L)`."""
        window = round(self.settings.envelope_seconds * self.sample_rate)
        variance = energy_envelope(mean_source, window)
        if self.settings.noise == "active_power":
            variance = active_power(variance, self.settings.active_threshold_db)
        noise = random.normal(self.num_sources, mean_source.shape[-1]) * variance.sqrt()[:, None]
        return flow.consistent_with(mean_source, noise)

    @torch.no_grad()
    def _couple(self, start: Tensor, end: Tensor, mean_source: Tensor) -> tuple[Tensor, Tensor]:
        """Choose the start of each path and the order of the sources at its end."""
        if self.settings.permutation == "ot":
            partners = objective.transport_partners(start, end, self.settings.ot_beta)
            start = flow.consistent_with(mean_source, start[partners])
        anchor = start
        if self.settings.permutation == "pit":
            anchor = start + self.network(start.new_zeros(len(start)), start, mean_source)
        return start, objective.nearest_order(anchor, end)
