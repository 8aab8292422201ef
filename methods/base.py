"""What a method is: settings, a network, a loss and a separation rule."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

from torch import Tensor, nn

from methods.randomness import Randomness
from methods.settings import MethodSettings, Overrides, Variant

SettingsT = TypeVar("SettingsT", bound=MethodSettings)


class Method(nn.Module, Generic[SettingsT]):
    """A separator that the harness can train and evaluate.

    Shapes use B for the batch, K for the sources and L for the samples. Waveforms are float32.

    Attributes:
        label: The name that tables show.
        settings_type: The class of the `model.*` settings.
        scales: Overrides by the name of a scale, such as `cpu`. Those under `SCALE/VARIANT` apply
            on top, to that variant alone. Those of a scale's base hold for it too, as those of
            `cpu` do at `long`. If any sets `model.*`, every scale but `paper` should have an
            entry or a base with one: `{}` says that the default settings are meant.
        variants: The variants by name.
        default_variant: The variant to use when none is asked for.
        default_nfe: The network evaluations to ask of `separate` when the user names none.
        trainable: False for a method with no network and no loss.
        free_level: Whether the loss leaves the level of each estimate free, as SI-SDR does. The
            harness then scales the estimates to the mixture before it scores them.
        any_rate: Whether it works alike at every sample rate. It is then built at a stored set's
            own rate; any other method has the audio resampled around it.
        replayable: Whether `loss` runs the same operations at every step, whatever the values of
            its tensors, and keeps no state in Python. A GPU may then record a training step once
            and replay it. It is not inherited: each class states it for itself.
        network: Every call of this module during `separate` counts as one evaluation.
        removes_noise: Whether what the estimates lack of the mixture is its background noise.
    """

    label: ClassVar[str] = ""
    settings_type: ClassVar[type[MethodSettings]] = MethodSettings
    scales: ClassVar[Mapping[str, Overrides]] = {}
    variants: ClassVar[Mapping[str, Variant]] = {}
    default_variant: ClassVar[str | None] = None
    default_nfe: ClassVar[int] = 1
    trainable: ClassVar[bool] = True
    free_level: ClassVar[bool] = False
    any_rate: ClassVar[bool] = False
    replayable: ClassVar[bool] = False

    network: nn.Module
    removes_noise: bool = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        cls.replayable = vars(cls).get("replayable", False)

    def __init__(self, settings: SettingsT, sample_rate: int, num_sources: int) -> None:
        super().__init__()
        self.settings = settings
        self.sample_rate = sample_rate
        self.num_sources = num_sources

    def loss(self, mixture: Tensor, sources: Tensor, random: Randomness) -> Tensor:
        """The loss of each example, `(B,)`, for a mixture `(B, L)` of sources `(B, K, L)`."""
        raise NotImplementedError(f"{type(self).__name__} defines no loss")

    def separate(self, mixture: Tensor, nfe: int, random: Randomness) -> Tensor:
        """Estimate the sources `(B, K, L)` of a mixture `(B, L)`, in any order.

        Raises:
            InputError: The method cannot spend exactly `nfe` network evaluations.
        """
        raise NotImplementedError(f"{type(self).__name__} defines no separation rule")

    @classmethod
    def usual_nfe(cls, settings: SettingsT) -> int:
        """`default_nfe`, or the count that takes its place if these settings rule it out."""
        return cls.default_nfe

    def blocks(self) -> list[nn.Module]:
        """The modules that a trainer may compile, or run again in the backward pass, one by one.

        They must not nest, and should compute with real numbers only.
        """
        return []

    @classmethod
    def adapted(
        cls, weights: Mapping[str, Tensor], old: SettingsT, new: SettingsT
    ) -> Mapping[str, Tensor]:
        """Weights that were trained with the `old` settings, as a start for the `new` ones."""
        return weights

    @classmethod
    def find_foreign_checkpoint(cls, named: Path) -> Path | None:
        """Another toolkit's file for what a user named, such as a folder or the id of a model."""
        return None

    @classmethod
    def read_foreign_checkpoint(cls, path: Path) -> tuple[Overrides, Mapping[str, Tensor]]:
        """Read another toolkit's file: the settings that it implies, and this method's weights.

        A setting that the file should state and does not is None, and the user is asked for it.
        """
        raise NotImplementedError

    def forward(self, mixture: Tensor, sources: Tensor, random: Randomness) -> Tensor:
        """The loss: distributed training synchronises gradients only through `forward`."""
        return self.loss(mixture, sources, random)


class Oracle(Method[SettingsT]):
    """A bound computed from the references. No other kind of method is ever shown them."""

    trainable = False
    default_nfe = 0

    def separate_knowing(self, mixture: Tensor, references: Tensor) -> Tensor:
        """Estimate the sources `(B, K, L)` of a mixture `(B, L)` with their help."""
        raise NotImplementedError(f"{type(self).__name__} defines no separation rule")
