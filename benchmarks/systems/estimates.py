"""What a system gives for one mixture, and how that relates to the mixture. It needs no torch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

EXACT_DB = 35.0
"""Signals that differ by this much less than their level are equal, but for rounding."""
_FAINT = 1e-3
"""An estimate with this fraction of the energy, or less, is too faint to get a gain of its own."""


@dataclass(frozen=True)
class Estimate:
    """A system's output for one mixture.

    Attributes:
        sources: (K, L), in any order.
        nfe: The network evaluations that it took.
        seconds: The time that it took.
        notes: Remarks for `run.json`, which lists each distinct one with its count.
        consistent: Whether they added up to the mixture before any resampling.
    """

    sources: np.ndarray
    nfe: int | None = None
    seconds: float | None = None
    notes: Sequence[str] = ()
    consistent: bool = False


def adds_up(parts: np.ndarray, whole: np.ndarray) -> bool:
    """Whether `parts` (K, L) sum to `whole` (L,)."""
    return bool(np.var(whole - parts.sum(0)) <= np.var(whole) * 10 ** (-EXACT_DB / 10))


def match_scale(estimates: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """Scale each of the estimates `(K, L)` so that their sum is nearest to the mixture `(L,)`.

    Training on SI-SDR leaves the scale and the sign of an output free. Estimates that already
    add up to the mixture stay as they are. Plain least squares would raise the leak in an unused
    output to the level of the speaker, so the gains are drawn toward the best common one.
    Estimates that are not finite stay as they are too, for the caller to report.
    """
    if not np.isfinite(estimates).all():
        return estimates
    wide = estimates.astype(np.float64)
    gram, products = wide @ wide.T, wide @ mixture
    if not (energy := np.trace(gram)):
        return estimates
    common = products.sum() / gram.sum() if gram.sum() > _FAINT * energy else 0.0
    ridge = _FAINT * energy * np.eye(len(gram))
    gains = common + np.linalg.solve(gram + ridge, products - common * gram.sum(axis=1))
    return (gains[:, None] * wide).astype(np.float32)
