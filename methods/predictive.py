"""The common ground of separators that map a mixture to its sources in one call."""

from torch import Tensor

from methods.base import Method, SettingsT
from methods.errors import InputError
from methods.permutations import negative_si_sdr_pit
from methods.randomness import Randomness


class Predictive(Method[SettingsT]):
    """A network from `(B, L)` to `(B, K, L)`, trained on negative SI-SDR in the best order."""

    free_level = True

    def loss(self, mixture: Tensor, sources: Tensor, random: Randomness) -> Tensor:
        return negative_si_sdr_pit(self.network(mixture), sources)

    def separate(self, mixture: Tensor, nfe: int, random: Randomness) -> Tensor:
        if nfe != 1:
            raise InputError(f"{self.label or type(self).__name__} takes 1 NFE, not {nfe}")
        estimates: Tensor = self.network(mixture)
        return estimates
