"""P⊥, for signals `(B, K, ...)`. In the FLOSS paper's eq. (2), P is the mean over the K sources."""

from torch import Tensor


def p_perp(x: Tensor) -> Tensor:
    """P⊥x = x − Px: what is left of x without its mean over the sources."""
    return x - x.mean(1, keepdim=True)


def consistent_with(mean_source: Tensor, x: Tensor) -> Tensor:
    """S̄ + P⊥x: the nearest signals to x whose mean over the sources is s̄ `(B, L)`."""
    return mean_source[:, None] + p_perp(x)
