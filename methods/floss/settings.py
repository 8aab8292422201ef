"""The `model.*` settings of FLOSS. The defaults are row 3 of the paper's Table 1."""

from typing import Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, field_validator, model_validator

from methods.layers.band_transformer import BandTransformerSettings

_AIDS = {
    "rank_tag": "rank tag on each source stream",
    "cancel_noise": "noise cancelled in closed form",
    "mixture_injection": "mixture features added to each source stream",
    "common_warm_start": "one warm start on SI-SDR for all variants",
}


class FlossSettings(BandTransformerSettings):
    """See docs/floss.md for the meaning of each."""

    inference_only = frozenset({"schedule"})

    # The objective: what Table 1 varies.
    loss: Literal["raw", "normalized", "db", "si_sdr"] = "db"
    permutation: Literal["pit", "euclidean", "ot"] = "pit"
    time_law: Literal["uniform", "log_snr"] = "uniform"
    zero_time_probability: float = Field(0.01, ge=0, le=1)
    noise: Literal["envelope", "active_power"] = "envelope"

    # Constants that the paper names without a value.
    ot_beta: PositiveFloat = 1000.0
    envelope_seconds: float = Field(0.04, gt=0, le=10)
    active_threshold_db: float = Field(-40.0, lt=0)

    # The network.
    ffn_width: PositiveInt = 528
    bsja_kernel: tuple[PositiveInt, PositiveInt] = (5, 1)
    tspa_kernel: tuple[PositiveInt, PositiveInt] = (5, 3)
    mask_domain: Literal["linear", "compressed"] = "linear"

    # Aids that let a small network learn. None is in the paper.
    rank_tag: bool = False
    cancel_noise: bool = False
    mixture_injection: bool = False
    common_warm_start: bool = False

    # The sampler. "auto" is the custom schedule at 5 steps and the linear one otherwise.
    schedule: Literal["auto", "linear", "custom"] = "auto"

    @field_validator("bsja_kernel", "tspa_kernel")
    @classmethod
    def _check_odd(cls, kernel: tuple[int, int]) -> tuple[int, int]:
        if not all(size % 2 for size in kernel):
            raise ValueError("both sizes must be odd")
        return kernel

    @model_validator(mode="after")
    def _check_loss(self) -> Self:
        if self.loss == "si_sdr" and self.zero_time_probability < 1:
            raise ValueError("the si_sdr loss is for t = 0 alone: zero_time_probability must be 1")
        return self

    @property
    def is_one_step(self) -> bool:
        """Whether it trains at t = 0 alone in the best order, as a warm start does."""
        return self.zero_time_probability == 1 and (
            self.permutation == "pit" or self.loss == "si_sdr"
        )

    def for_warm_start(self) -> Self:
        """Train at t = 0 only. Variants that differ only in their law for t then coincide.

        With `common_warm_start` all do: the first stage is then a one-step separator's.
        """
        update = {"time_law": "uniform", "zero_time_probability": 1.0}
        if self.common_warm_start:
            update |= {"loss": "si_sdr", "permutation": "pit", "noise": "envelope"}
        return self.model_copy(update=update)

    def pairs_examples(self) -> bool:
        return self.permutation == "ot"

    def departures(self) -> list[str]:
        return [text for aid, text in _AIDS.items() if getattr(self, aid)] + super().departures()
