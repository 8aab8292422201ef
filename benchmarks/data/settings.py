"""The `data.*` settings."""

from typing import Literal, Self

from pydantic import Field, model_validator

from methods.errors import InputError
from methods.settings import Settings

MAX_SOURCES = 16
SAMPLE_RATES = range(4000, 192_001)


class DataSettings(Settings):
    """How mixtures are made. The defaults are the paper's."""

    sample_rate: int = Field(24000, ge=SAMPLE_RATES[0], le=SAMPLE_RATES[-1])
    num_sources: int = Field(2, ge=2, le=MAX_SOURCES)
    train_seconds: float = Field(5.0, ge=0.01, le=600)
    test_seconds: float = Field(5.0, ge=0.01, le=600)
    """The length of dev and test mixtures. Pre-mixed and LibriMix sets keep their own."""
    test_mixtures: int = Field(1000, ge=1)
    """The size of a test set that is mixed here. Pre-mixed and LibriMix sets are used whole."""
    dev_mixtures: int = Field(100, ge=1)
    min_level_db: float = Field(-29.0, ge=-100, le=0)
    max_level_db: float = Field(-19.0, ge=-100, le=0)
    """Each source's active level is uniform between the two, in dB relative to 1.0."""
    max_snr_db: float = Field(10.0, ge=0)
    """The largest difference in level between two sources of a mixture."""
    speed_change: float = Field(0.0, ge=0, le=0.5)
    """Each training source is played faster or slower, in pitch too, by up to this share."""
    speaker_balance: float = Field(0.0, ge=0, le=1)
    """0 draws every training file equally often, and 1 every speaker."""
    librimix_mode: Literal["min", "max"] = "min"
    """Whether a LibriMix mixture is as long as its shortest source or its longest."""
    librispeech_root: str | None = None
    """The folder that a LibriMix CSV's paths start from, if it is not beside the CSV."""
    default_corpus: Literal["demo", "voices"] = "demo"
    """What is used when no corpus is named: the demo corpus, or generated voices."""
    subset: str | None = None
    """`study`, or a file that lists the utterances to use of a corpus of single speakers."""
    mixtures: str | None = None
    """Which mixtures to take from a stored set that has several kinds, such as `mix_both`."""
    channel: int | None = Field(None, ge=0)
    """The channel, from 0, to read from files that have several. None averages them."""

    def refuse_mixer_settings(self, corpus: str) -> None:
        """Raise if a setting asks for what only a corpus of single speakers can give."""
        for name in ("speed_change", "speaker_balance"):
            if getattr(self, name):
                raise InputError(
                    f"data.{name} needs recordings of single speakers, not {corpus}; set it to 0"
                )

    @model_validator(mode="after")
    def _check_levels(self) -> Self:
        if self.min_level_db > self.max_level_db:
            raise ValueError("min_level_db is above max_level_db")
        return self
