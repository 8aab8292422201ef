"""The `data.*` settings."""

from typing import Annotated, ClassVar, Literal, Self

from pydantic import Field, model_validator

from benchmarks.storage.files import ASSETS
from methods.errors import InputError
from methods.settings import Settings

MAX_SOURCES, MAX_REMIXES = 16, 16
MAX_MIXTURES = 1_000_000
SAMPLE_RATES = range(4000, 192_001)
SUBSETS = {name: ASSETS / f"{name}-utterances.txt" for name in ("study", "long")}

_Share = Annotated[float, Field(ge=0, le=1)]
_Snr = Annotated[float, Field(ge=-100, le=100)]
_Decay = Annotated[float, Field(ge=0.15, le=1)]


class DataSettings(Settings):
    """How mixtures are made. The defaults are the paper's."""

    conditions: ClassVar[tuple[str, ...]] = ("noise", "noise_snr_db", "reverb", "overlap")
    """The settings that make another corpus of a corpus, in every split."""

    sample_rate: int = Field(24000, ge=SAMPLE_RATES[0], le=SAMPLE_RATES[-1])
    """The model and the mixtures have this sample rate, in Hz."""
    num_sources: int = Field(2, ge=2, le=MAX_SOURCES)
    """Each mixture has this many speakers."""
    train_seconds: float = Field(5.0, ge=0.01, le=600)
    """A training example lasts this long."""
    test_seconds: float = Field(5.0, ge=0.01, le=600)
    """Dev and test mixtures last this long. Pre-mixed and LibriMix sets keep their own lengths."""
    test_mixtures: int = Field(1000, ge=1, le=MAX_MIXTURES)
    """The test set has at most this many mixtures. Pre-mixed and LibriMix sets are used whole."""
    dev_mixtures: int = Field(100, ge=1, le=MAX_MIXTURES)
    """The dev set has at most this many mixtures."""
    min_level_db: float = Field(-29.0, ge=-100, le=0)
    """A source's active level is drawn uniformly from this one upward, in dB relative to 1.0."""
    max_level_db: float = Field(-19.0, ge=-100, le=0)
    """A source's active level is drawn uniformly up to this one, in dB relative to 1.0."""
    max_snr_db: float = Field(10.0, ge=0)
    """The levels of two sources of a mixture differ by at most this much."""
    librimix_mode: Literal["min", "max"] = "min"
    """A LibriMix mixture is as long as its shortest source (`min`) or its longest (`max`)."""
    librimix_rate: int | None = Field(None, ge=SAMPLE_RATES[0], le=SAMPLE_RATES[-1])
    """A LibriMix CSV's test set has this sample rate, in Hz. None is the model's."""
    librispeech_root: str | None = None
    """LibriMix's audio and transcripts are in this folder, if not in corpora/LibriSpeech."""
    default_corpus: Literal["demo", "voices", "arctic"] = "demo"
    """This corpus is used when none is named: the demo, generated voices, or corpora/ARCTIC."""
    subset: str | None = None
    """Only these utterances are used: those of `study`, of `long`, or of a file that lists them."""
    mixtures: str | None = None
    """This kind of mixtures, such as `mix_both`, is taken from a pre-mixed set that has several."""
    channel: int | None = Field(None, ge=0)
    """This channel, from 0, is read from files that have several. None averages them."""

    noise: str | None = None
    """A stretch of a recording from this folder is added to each mixture."""
    noise_snr_db: tuple[_Snr, _Snr] = (5.0, 15.0)
    """The SNR, which is the speech's active level over the noise's, is drawn from this range."""
    reverb: tuple[_Decay, _Decay] | None = None
    """Each mixture gets a simulated room, with a reverberation time (T30, in s) in this range."""
    overlap: _Share | None = None
    """The speakers take turns, and overlap for this fraction of a mixture. None sets no turns."""

    speed_change: float = Field(0.0, ge=0, le=0.5)
    """Speed perturbation changes a training source's tempo and pitch by up to this fraction."""
    spectral_change_db: float = Field(0.0, ge=0, le=30)
    """Each training source gets a smooth random equaliser, of up to this much up or down."""
    speaker_balance: _Share = 0.0
    """At 0 every training file is drawn equally often, and at 1 every speaker."""
    solo_share: _Share = 0.0
    """This fraction of the training examples has one speaker alone."""
    handover_share: _Share = 0.0
    """In this fraction of the training examples the speakers take turns, with little overlap."""
    telephone_share: _Share = 0.0
    """This fraction of the training examples is limited to 300 to 3400 Hz."""
    echo_share: _Share = 0.0
    """This fraction of the training examples gets a mild synthetic reverberation."""
    noise_share: _Share = 1.0
    """This fraction of the training examples gets `noise`, if that is set."""
    reverb_share: _Share = 1.0
    """This fraction of the training examples gets `reverb`, if that is set."""
    remixes: int = Field(1, ge=1, le=MAX_REMIXES)
    """Each training source is used in so many mixtures, which spares the CPUs that feed a GPU."""

    def for_warm_start(self) -> Self:
        """Without lone speakers: from the first step, they teach a network to split nothing."""
        return self.model_copy(update={"solo_share": 0.0, "handover_share": 0.0})

    def is_changed(self, name: str) -> bool:
        """Whether a setting differs from its default."""
        return bool(getattr(self, name) != DataSettings.model_fields[name].default)

    def require(self, condition: str, detail: str) -> None:
        """Raise if a `detail` of a `condition` is set, and would be ignored for lack of that."""
        if self.is_changed(detail) and not getattr(self, condition):
            raise InputError(f"data.{detail} has no effect without data.{condition}; set that too")

    def refuse_mixer_settings(self, corpus: str) -> None:
        """Raise if a setting asks for what only a corpus of single speakers can give."""
        for name in ("speed_change", "speaker_balance"):
            if getattr(self, name):
                raise InputError(
                    f"data.{name} needs recordings of single speakers, not {corpus}; set it to 0"
                )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.min_level_db > self.max_level_db:
            raise ValueError("min_level_db is above max_level_db")
        for name in ("noise_snr_db", "reverb"):
            if (bounds := getattr(self, name)) and bounds[0] > bounds[1]:
                raise ValueError(f"{name} is [least, greatest], not {list(bounds)}")
        if self.solo_share + self.handover_share > 1:
            raise ValueError("solo_share and handover_share add up to more than 1")
        return self
