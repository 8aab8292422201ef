"""The `train.*` settings."""

from typing import ClassVar, Literal

from pydantic import Field, NonNegativeFloat, NonNegativeInt, PositiveFloat, PositiveInt

from methods.settings import Settings


class TrainSettings(Settings):
    """How a method is trained. The defaults are the paper's where it states them."""

    execution_only: ClassVar[frozenset[str]] = frozenset(
        {
            "precision",
            "compile",
            "cuda_graph",
            "activation_checkpointing",
            "micro_batch_size",
            "data_workers",
            "validate_every",
            "validation_nfe",
            "checkpoint_seconds",
        }
    )
    """The settings that move the weights by rounding at most. They may change at a resume."""

    steps: PositiveInt = 250_000
    batch_size: PositiveInt = 32
    optimizer: Literal["adamw", "muon"] = "adamw"
    learning_rate: PositiveFloat = 1e-4
    schedule: Literal["cosine", "constant"] = "cosine"
    warmup_fraction: float = Field(0.1, ge=0, lt=1)
    warmup_steps: NonNegativeInt = 500
    """The constant schedule's rise. A share of `steps` would change when a training is extended."""
    decay_fraction: float = Field(0.2, gt=0, lt=1)
    """The share of the steps in which the constant schedule falls to zero."""
    weight_decay: NonNegativeFloat = 0.01
    max_gradient_norm: PositiveFloat | None = None
    ema_decay: float = Field(0.999, ge=0, lt=1)
    warm_start_fraction: float = Field(0.0, ge=0, lt=1)
    second_stage_rate_factor: PositiveFloat = 0.5
    stored_dtype: Literal["float32", "float16"] = "float32"
    parent: str | None = None
    """A digest of the checkpoint that `--init-from` named."""

    precision: Literal["auto", "fp32", "bf16"] = "auto"
    compile: Literal["auto", "on", "off"] = "auto"
    cuda_graph: bool = True
    activation_checkpointing: bool = False
    micro_batch_size: PositiveInt | None = None
    data_workers: NonNegativeInt = 4
    validate_every: PositiveInt = 5000
    validation_nfe: PositiveInt | None = None
    checkpoint_seconds: NonNegativeFloat = 600

    @property
    def warm_start_steps(self) -> int:
        """How many of `steps` belong to the first stage."""
        return int(self.steps * self.warm_start_fraction)

    def departures(self) -> list[str]:
        """How these settings depart from the paper's recipe in kind, not just in size."""
        found = ["Muon for matrices in place of AdamW"] if self.optimizer == "muon" else []
        if self.warm_start_steps:
            found.append(f"warm start for {self.warm_start_fraction:.0%} of the steps")
        if self.schedule == "constant":
            found.append("a constant rate and then a linear fall, in place of the cosine")
        if self.parent:
            found.append("started from the weights of another training")
        return found
