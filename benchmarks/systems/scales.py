"""The scales: sizes of the whole experiment. To add one, add it to `SCALES`, with a base."""

from dataclasses import dataclass
from typing import Any

DEFAULT_SCALE = "cpu"


@dataclass(frozen=True)
class Scale:
    """What a scale changes in the paper's settings, for every method.

    Attributes:
        purpose: What `list scales` says of it.
        base: The scale that it starts from: from its settings, and from each method's network and
            training there. With None, each method must state its own, in `Method.scales`.
        settings: Overrides of `data.*` and `train.*`, which win over all that the base gives.
    """

    purpose: str
    base: str | None
    settings: dict[str, Any]


_SMALL: dict[str, Any] = {
    "data.sample_rate": 16000,
    "train.optimizer": "muon",
    "train.learning_rate": 3e-3,
    "train.warmup_fraction": 0.03,
    "train.max_gradient_norm": 5.0,
    "train.ema_decay": 0.99,
    "train.micro_batch_size": 16,
    "train.data_workers": 0,
    "train.checkpoint_seconds": 60,
}
SCALES = {
    "smoke": Scale(
        "seconds, for tests",
        base=None,
        settings={
            **_SMALL,
            "data.train_seconds": 0.25,
            "data.test_seconds": 2.0,
            "data.test_mixtures": 2,
            "data.dev_mixtures": 1,
            "train.steps": 4,
            "train.batch_size": 2,
        },
    ),
    "mini": Scale(
        "the paper's objective with no aids, on generated voices; minutes on one core",
        base=None,
        settings={
            **_SMALL,
            "data.default_corpus": "voices",
            "data.sample_rate": 4000,
            "data.train_seconds": 0.25,
            "data.test_seconds": 0.25,
            "data.dev_mixtures": 256,
            "train.steps": 16_000,
            "train.batch_size": 16,
            "train.max_gradient_norm": None,  # a limit would bind for one loss and not for another
            "train.validate_every": 1000,
            "train.stored_dtype": "float16",
        },
    ),
    "duo": Scale(
        "the paper's objective with no aids, on two known speakers; under an hour on a core",
        base=None,
        settings={
            **_SMALL,
            "data.default_corpus": "arctic",
            "data.sample_rate": 8000,
            "data.train_seconds": 0.496,  # 32 frames
            "data.test_seconds": 3.0,
            "data.test_mixtures": 100,
            "data.dev_mixtures": 50,
            "train.steps": 12_000,
            "train.batch_size": 8,
            "train.learning_rate": 2.5e-3,
            "train.schedule": "constant",
            "train.warmup_steps": 100,
            "train.decay_fraction": 0.5,
            "train.decay_crop_factor": 4,
            "train.micro_batch_size": 36,
            "train.max_gradient_norm": None,
            "train.clip_ratio": 1.5,
            "train.validate_every": 1000,
            "train.stored_dtype": "float16",
        },
    ),
    "cpu": Scale(
        "speech, in one to two hours on one core",
        base=None,
        settings={
            **_SMALL,
            "data.train_seconds": 1.5,
            "data.dev_mixtures": 40,
            "train.steps": 2500,
            "train.batch_size": 4,
            "train.validate_every": 500,
            "train.stored_dtype": "float16",
        },
    ),
    "long": Scale(
        "`cpu` for a day or more on one core, on more varied speech",
        base="cpu",
        settings={
            "data.train_seconds": 3.06,
            "data.speaker_balance": 0.35,
            "data.solo_share": 0.1,
            "data.handover_share": 0.1,
            "data.telephone_share": 0.05,
            "data.echo_share": 0.1,
            "train.steps": 200_000,
            "train.batch_size": 8,
            "train.learning_rate": 1e-3,
            "train.weight_decay": 0.05,
            "train.schedule": "constant",
            "train.warmup_steps": 200,
            "train.decay_fraction": 0.3,
            "train.ema_decay": 0.998,
        },
    ),
    "wild": Scale(
        "`long` for real recordings: many more speakers, with noise, rooms and telephones",
        base="long",
        settings={"data.speaker_balance": 0.15, "data.solo_share": 0.15},
    ),
    "gpu": Scale(
        "speech, with both tables in about two days on one GPU",
        base=None,
        settings={
            "data.sample_rate": 16000,
            "data.train_seconds": 2.0,
            "train.steps": 200_000,
            "train.optimizer": "muon",
            "train.learning_rate": 1e-3,
            "train.warmup_fraction": 0.01,
            "train.weight_decay": 0.05,
            "train.clip_ratio": 1.5,
            "train.stored_dtype": "float16",
        },
    ),
    "paper": Scale(
        "the paper's sizes and recipe",
        base=None,
        settings={"train.clip_ratio": 1.5},
    ),
}


def bases_of(scale: str | None) -> list[str]:
    """The scales that one starts from, the nearest last."""
    base = SCALES[scale].base if scale in SCALES else None
    return [*bases_of(base), base] if base else []
