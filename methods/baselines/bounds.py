"""Rows that need no training: the floor of doing nothing, the references, and two oracle masks."""

from pydantic import Field
from torch import Tensor
from torch.nn import functional as F

from methods.base import Method, Oracle
from methods.errors import InputError
from methods.layers.spectral import Stft
from methods.randomness import Randomness
from methods.settings import MethodSettings


class Unprocessed(Method[MethodSettings]):
    """The mixture as every estimate: 0 dB of improvement by definition."""

    label = "Mixture"
    trainable = False
    any_rate = True
    default_nfe = 0

    def separate(self, mixture: Tensor, nfe: int, random: Randomness) -> Tensor:
        if nfe:
            raise InputError(f"the mixture takes 0 NFE, not {nfe}")
        return mixture[:, None].expand(-1, self.num_sources, -1)


class References(Oracle[MethodSettings]):
    """The references themselves: the best that a metric can give, as for word errors."""

    label = "Clean sources"
    any_rate = True

    def separate_knowing(self, mixture: Tensor, references: Tensor) -> Tensor:
        return references


class IdealMaskSettings(MethodSettings):
    """Frames overlap by half."""

    frame_seconds: float = Field(0.032, ge=0.001, le=1)
    """The STFT's frame."""


class IdealMask(Oracle[IdealMaskSettings]):
    """A real mask on the mixture's STFT, made from the references' magnitudes."""

    settings_type = IdealMaskSettings
    any_rate = True

    def __init__(self, settings: IdealMaskSettings, sample_rate: int, num_sources: int) -> None:
        super().__init__(settings, sample_rate, num_sources)
        hop = round(settings.frame_seconds * sample_rate / 2)
        self.stft = Stft(2 * hop, hop, "sqrt_hann")

    def separate_knowing(self, mixture: Tensor, references: Tensor) -> Tensor:
        masks = self.masks(self.stft(references).abs())
        return self.stft.inverse(masks * self.stft(mixture)[:, None], mixture.shape[-1])

    def masks(self, magnitudes: Tensor) -> Tensor:
        """The mask of each source from the magnitudes of all, both `(B, K, T, F)`."""
        raise NotImplementedError


class IdealRatioMask(IdealMask):
    """|Sₖ| / Σⱼ|Sⱼ|."""

    label = "Ideal ratio mask"

    def masks(self, magnitudes: Tensor) -> Tensor:
        return F.normalize(magnitudes, p=1, dim=1)


class IdealBinaryMask(IdealMask):
    """1 for the strongest source in each bin, and 0 for the others."""

    label = "Ideal binary mask"

    def masks(self, magnitudes: Tensor) -> Tensor:
        strongest = magnitudes.argmax(1, keepdim=True)
        return magnitudes.new_zeros(magnitudes.shape).scatter(1, strongest, 1.0)
