"""FLOSS as a registered method: its scales, the rows of Table 1, its loss and its sampler."""

from collections import deque
from collections.abc import Iterator

from torch import Tensor, nn

from methods.base import Method
from methods.floss import aids, flow, objective, solvers
from methods.floss.network import FlossNetwork
from methods.floss.noise import active_power, energy_envelope
from methods.floss.settings import FlossSettings
from methods.layers.band_transformer import BAND_TRANSFORMER_SCALES
from methods.layers.projection import consistent_with
from methods.randomness import Randomness
from methods.settings import Variant

_AIDS = {"model.rank_tag": True, "model.cancel_noise": True, "model.mixture_injection": True}


class Floss(Method[FlossSettings]):
    """Source Separation by Flow Matching (Scheibler, Hershey, Doucet and Li, 2025)."""

    label = "FLOSS"
    settings_type = FlossSettings
    replayable = True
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
        "gpu": {
            **BAND_TRANSFORMER_SCALES["gpu"],
            "model.bsja_kernel": (3, 1),
            "model.tspa_kernel": (3, 1),
            "train.validation_nfe": 1,
        },
    }

    def __init__(self, settings: FlossSettings, sample_rate: int, num_sources: int) -> None:
        super().__init__(settings, sample_rate, num_sources)
        self.network = FlossNetwork(settings, sample_rate, num_sources)

    def loss(self, mixture: Tensor, sources: Tensor, random: Randomness) -> Tensor:
        settings, mean_source = self.settings, mixture / self.num_sources
        v = self.velocity(mean_source)
        x0 = self.draw_start(mean_source, random)
        x1 = consistent_with(mean_source, sources)  # S, with a share of any noise in the mixture
        t = objective.draw_times(settings.time_law, settings.zero_time_probability, random)

        if settings.is_one_step:
            return aids.warm_start_loss(v, x0, x1, settings.loss)
        if settings.permutation == "ot":
            x0 = flow.start(mean_source, x0[objective.transport_partners(x0, x1, settings.ot_beta)])
        return objective.pet_loss(v, x0, x1, t, settings.loss, settings.permutation)

    def separate(self, mixture: Tensor, nfe: int, random: Randomness) -> Tensor:
        return deque(self.trajectory(mixture, nfe, random), maxlen=1)[0]

    def trajectory(self, mixture: Tensor, nfe: int, random: Randomness) -> Iterator[Tensor]:
        """The estimates `(B, K, L)` after each of `nfe` Euler steps."""
        mean_source = mixture / self.num_sources
        x0 = self.draw_start(mean_source, random)
        sizes = solvers.step_sizes(self.settings.schedule, nfe)
        return solvers.euler(self.velocity(mean_source), x0, sizes)

    def velocity(self, mean_source: Tensor) -> flow.Velocity:
        """v(·, ·, s̄), for s̄ = y / K `(B, L)`."""
        return lambda t, x: self.network(t, x, mean_source)

    def draw_start(self, mean_source: Tensor, random: Randomness) -> Tensor:
        """x₀ `(B, K, L)`, with Z = Z̃·T(s̄) for T_env or T_pwr of Sec. III-D."""
        window = round(self.settings.envelope_seconds * self.sample_rate)
        variance = energy_envelope(mean_source, window)
        if self.settings.noise == "active_power":
            variance = active_power(variance, self.settings.active_threshold_db)
        z = random.normal(self.num_sources, mean_source.shape[-1]) * variance.sqrt()[:, None]
        return flow.start(mean_source, z)

    def blocks(self) -> list[nn.Module]:
        net = self.network
        return [net.split, net.input_norm, *net.layers, net.output_norm, net.unsplit, net.mask]
