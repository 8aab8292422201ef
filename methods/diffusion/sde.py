"""DiffSep's diffusion-mixing process, which takes the sources (t = 0) to a noisy mixture (t = 1).

P averages over the sources and P⊥ = I − P. Every matrix of the process has the form aP + bP⊥, and
is held as the pair ⟨a, b⟩ on the last axis of a tensor. Products, inverses and roots of such
matrices are then the elementwise ones. A time is a tensor `(B,)`, or `()` for a whole batch.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor


def apply(pair: Tensor, x: Tensor) -> Tensor:
    """Multiply signals `(B, K, L)` by the matrix ⟨a, b⟩, given as `(B, 2)` or `(2,)`."""
    a, b = pair[..., None, None, :].unbind(-1)
    common = x.mean(-2, keepdim=True)
    return a * common + b * (x - common)


@dataclass(frozen=True)
class MixingSde:
    """dx = −γP⊥x dt + g(t) dw, the FLOSS paper's eq. (5).

    Here g(t) = σ_min ρ^t √(2 ln ρ) and ρ = σ_max / σ_min.
    """

    gamma: float
    sigma_min: float
    sigma_max: float

    @property
    def _log_rho(self) -> float:
        return math.log(self.sigma_max / self.sigma_min)

    def diffusion(self, t: Tensor) -> Tensor:
        """The scalar g(t)."""
        return self.sigma_min * torch.exp(self._log_rho * t) * math.sqrt(2 * self._log_rho)

    def decay(self, t: Tensor) -> Tensor:
        """⟨1, e^{−γt}⟩, which maps the sources to the mean μ_t."""
        return torch.stack([torch.ones_like(t), torch.exp(-self.gamma * t)], -1)

    def variance(self, t: Tensor) -> Tensor:
        """Σ_t = ⟨λ₁, λ₂⟩, the covariance of x_t given the sources."""
        growth = torch.expm1(2 * self._log_rho * t)
        damped = (growth - torch.expm1(-2 * self.gamma * t)) / (1 + self.gamma / self._log_rho)
        return self.sigma_min**2 * torch.stack([growth, damped], -1)

    def deviation(self, t: Tensor) -> Tensor:
        """L_t, the root of Σ_t."""
        return self.variance(t).sqrt()

    def transition(self, s: Tensor, t: Tensor) -> tuple[Tensor, Tensor]:
        """A and V of the step x_t = A x_s + V^{1/2} z, for s ≤ t."""
        # This equals Σ_t − A²Σ_s, but rounding cannot make it negative.
        variance = torch.exp(2 * self._log_rho * s)[..., None] * self.variance(t - s)
        return self.decay(t - s), variance
