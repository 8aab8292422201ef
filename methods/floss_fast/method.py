"""floss-fast as a registered method."""

from collections.abc import Mapping

import torch
from torch import Tensor, nn

from methods.floss.base import FlowMethod
from methods.floss.flow import Velocity
from methods.floss.objective import nearest_order
from methods.floss_fast.coding import with_silent_slot
from methods.floss_fast.head import Head
from methods.floss_fast.settings import FlossFastSettings
from methods.floss_fast.trunk import MixtureEncoding, Trunk
from methods.layers.projection import p_perp
from methods.randomness import Randomness
from methods.settings import Overrides

_EPS = 1e-8
_TWO_STAGES: Overrides = {"train.warm_start_fraction": 0.7, "train.validation_nfe": 1}
_LARGE: Overrides = {
    **_TWO_STAGES,
    "model.band_edges": (200, 400, 600, 800, 1000, 1300, 1700, 2200, 3000, 4000, 6000),
    "model.hop": 256,
    "model.width": 96,
    "model.depth": 4,
    "model.ffn_width": 192,
    "model.head_width": 48,
}


class FlossFast(FlowMethod[FlossFastSettings]):
    """FLOSS's flow, with a trunk that runs once and a light head, whose calls are the NFE."""

    label = "FLOSS-fast (ours)"
    settings_type = FlossFastSettings
    replayable = True
    network: Head
    default_nfe = 5
    scales = {
        "smoke": {
            "model.frame": 512,
            "model.hop": 256,
            "model.bin_width": 4,
            "model.width": 8,
            "model.depth": 1,
            "model.ffn_width": 8,
            "model.head_width": 8,
            "train.warm_start_fraction": 0.5,
        },
        "mini": {
            **_TWO_STAGES,
            "model.frame": 256,
            "model.hop": 128,
            "model.width": 32,
            "model.depth": 2,
            "model.ffn_width": 48,
        },
        "cpu": {
            **_TWO_STAGES,
            "data.train_seconds": 2.28,  # 96 frames, which fill a CPU's vector registers
            "data.speed_change": 0.15,
            "data.spectral_change_db": 4.0,
            "data.solo_share": 0.1,
            "data.handover_share": 0.1,
            "train.steps": 27_000,
            "train.batch_size": 6,
            "train.learning_rate": 2.5e-3,
            "train.weight_decay": 0.1,
            "train.warm_start_fraction": 0.9,
            "train.second_stage_rate_factor": 0.25,
            "train.validate_every": 1000,
        },
        "long": {
            "model.depth": 8,
            "model.candidate_error": 1e-6,
            "model.overlap_error": 1.0,
            "model.temperature": 0.7,
        },
        "wild": {"model.noise_source": True, "model.flow_weight": 0.0, "train.batch_size": 16},
        "gpu": _LARGE,
        "paper": _LARGE,
    }

    def __init__(self, settings: FlossFastSettings, sample_rate: int, num_sources: int) -> None:
        super().__init__(settings, sample_rate, num_sources)
        self.trunk = Trunk(settings, sample_rate, self.streams)
        self.network = Head(settings, sample_rate, num_sources)

    @classmethod
    def adapted(
        cls, weights: Mapping[str, Tensor], old: FlossFastSettings, new: FlossFastSettings
    ) -> Mapping[str, Tensor]:
        """A new source for noise starts silent, and the voices start as they were."""
        if new.noise_source and not old.noise_source:
            return {**weights, **with_silent_slot(weights, "trunk.decoder.")}
        return weights

    def velocity(self, mean_source: Tensor) -> Velocity:
        return self._velocity(self.trunk(mean_source), mean_source)

    def loss(self, mixture: Tensor, sources: Tensor, random: Randomness) -> Tensor:
        mean_source, x1 = mixture / self.streams, self.end_of(mixture, sources)
        encoding = self.trunk(mean_source)
        own = self._candidate_loss(encoding.candidates, p_perp(x1) / encoding.level)
        if not (weight := self.settings.flow_weight):
            return own
        v = self._velocity(encoding, mean_source)
        return own.lerp(self.flow_loss(v, mean_source, x1, random), weight)

    def sample_loss(self, velocity: Tensor, target: Tensor) -> Tensor:
        loss = super().sample_loss(velocity, target)
        return self._floored(10 ** (loss / 10)) if self.settings.loss == "db" else loss

    def blocks(self) -> list[nn.Module]:
        return [*self.trunk.blocks(), self.network.split, *self.network.layers, self.network.masks]

    def _velocity(self, encoding: MixtureEncoding, mean_source: Tensor) -> Velocity:
        errors = self.network.expected_errors(encoding, self._noise_scale(mean_source))
        return lambda t, x: self.network(t, x, encoding, errors)

    def _candidate_loss(self, candidates: Tensor, target: Tensor) -> Tensor:
        """Their error in dB, relative to P⊥S in the best order."""
        target = nearest_order(candidates.detach(), target, self.num_sources)
        error, energy = (each.square().mean((1, 2)) for each in (candidates - target, target))
        return self._floored(error / (energy + _EPS))

    def _floored(self, ratio: Tensor) -> Tensor:
        return 10 * torch.log10(ratio + 10 ** (self.settings.loss_floor_db / 10))
