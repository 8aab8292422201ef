"""Intervals for means and paired differences. Scores are series indexed by mixture and source.

The sources of a mixture fail or succeed together, and so do mixtures that share a speaker. The
variance therefore counts the product of every two mixtures' residuals if they have a speaker in
common, as for dyadic data (Aronow, Samii and Assenova, 2015). With no speakers known, this is
Student's interval on the mixtures.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, stats

CONFIDENCE = 0.95
FEWEST_SPEAKERS = 10
"""With fewer, their effect cannot be estimated, and an interval holds for just these speakers."""

Speakers = Mapping[str, Sequence[str]]
"""Those in each mixture."""


@dataclass(frozen=True)
class Interval:
    """An estimate and its bounds, which are NaN when they cannot be estimated."""

    value: float
    low: float = math.nan
    high: float = math.nan

    @property
    def margin(self) -> float:
        """Half its width."""
        return (self.high - self.low) / 2

    def widened(self, margin: float) -> "Interval":
        """With an independent error added in quadrature."""
        total = math.hypot(self.margin, margin)
        return Interval(self.value, self.value - total, self.value + total)


def mean_interval(
    scores: pd.Series, speakers: Speakers | None = None, comparisons: int = 1
) -> Interval | None:
    """The mean over sources; None if all are missing.

    Args:
        comparisons: How many intervals must hold together, by Bonferroni's correction.
    """
    scores = scores.dropna()
    if scores.empty:
        return None
    mean = float(scores.mean())
    by_mixture = (scores - mean).groupby(level="mixture").sum() / len(scores)
    residuals, count = by_mixture.to_numpy(), len(by_mixture)
    if count < 2 or not math.isfinite(mean):
        return Interval(mean)
    variance, units = residuals @ residuals / (1 - 1 / count), count
    heard = [(speakers or {}).get(name, ()) for name in by_mixture.index]
    if (distinct := len({name for names in heard for name in names})) >= FEWEST_SPEAKERS:
        related = _sharing_a_speaker(heard)
        if (share := related.sum() / count**2) < 1:  # the mean absorbs this share of the variance
            variance = max(variance, residuals @ (related @ residuals) / (1 - share))
            units = min(count, distinct // 2)
    margin = t_margin(math.sqrt(variance), units - 1, comparisons)
    return Interval(mean, mean - margin, mean + margin)


def t_margin(error: float, degrees_of_freedom: int, comparisons: int = 1) -> float:
    """Half the width of Student's interval for a standard error."""
    return float(error * stats.t.isf((1 - CONFIDENCE) / 2 / comparisons, degrees_of_freedom))


def _sharing_a_speaker(heard: list[Sequence[str]]) -> sparse.csr_array:
    """1 for every two mixtures that have one in common, and for each with itself."""
    rows = [row for row, names in enumerate(heard) for _ in names]
    columns = np.unique([name for names in heard for name in names], return_inverse=True)[1]
    speaks = sparse.csr_array(
        (np.ones(len(rows)), (rows, columns)), (len(heard), columns.max() + 1)
    )
    return (speaks @ speaks.T + sparse.eye_array(len(heard))).sign()
