"""Scoring one mixture: the order of its sources, then every metric, with a reason for each gap."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Literal

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.metrics.registry import SCORERS, Scorer
from benchmarks.metrics.sdr import LIMIT_DB, si_sdr
from benchmarks.runtime.workers import CallFailed, Workers

if TYPE_CHECKING:
    from benchmarks.data import Example

# A metric counts as hung after this long, plus the second figure for each second of audio.
TIMEOUT_SECONDS = (120.0, 10.0)


@dataclass(frozen=True)
class Failure:
    """Why a value is missing. With the cause `reference`, no system could have been scored."""

    cause: Literal["reference", "estimate"]
    reason: str


SourceScores = dict[str, float | Failure]


def best_order(references: np.ndarray, estimates: np.ndarray) -> np.ndarray:
    """The indices that put `estimates` in the order with the best mean SI-SDR. Both are (K, L)."""
    pairs = [
        [-LIMIT_DB if _defect(one) or _defect(other) else si_sdr(one, other) for other in estimates]
        for one in references
    ]
    return linear_sum_assignment(pairs, maximize=True)[1]


def score_source(
    example: "Example",
    index: int,
    estimate: np.ndarray,
    rate: int,
    metrics: Sequence[str],
    workers: Workers,
) -> SourceScores:
    """Score `estimate` (L,) against source `index` of `example`."""
    reference = example.sources[index]
    if defect := _defect(reference) or _defect(example.mixture):
        subject = "reference" if _defect(reference) else "mixture"
        return dict.fromkeys(metrics, Failure("reference", f"the {subject} {defect}"))

    scores: SourceScores = {}
    if defect := _defect(estimate):
        scores["si_sdr"] = scores["si_sdri"] = Failure("estimate", f"the estimate {defect}")
    else:
        scores["si_sdr"] = ratio = si_sdr(reference, estimate)
        scores["si_sdri"] = ratio - si_sdr(reference, example.mixture)

    others = [source for source in np.delete(example.sources, index, 0) if not _defect(source)]
    references = np.stack([reference, *others])
    for columns, scorer in SCORERS.items():
        if set(columns).isdisjoint(metrics):
            continue
        values = _measure(scorer, references, estimate, rate, workers)
        if not isinstance(values, str):
            scores.update(zip(columns, values, strict=True))
            continue
        # The estimate is to blame unless the metric fails on a perfect one too.
        perfect = _measure(scorer, references, reference, rate, workers)
        if isinstance(perfect, str):
            scores.update(dict.fromkeys(columns, Failure("reference", perfect)))
        else:
            scores.update(dict.fromkeys(columns, Failure("estimate", values)))
    return {metric: scores[metric] for metric in metrics}


def _measure(
    scorer: Scorer, references: np.ndarray, estimate: np.ndarray, rate: int, workers: Workers
) -> list[float] | str:
    """The scorer's values, or the reason why there are none."""
    if defect := _defect(estimate):
        return f"the estimate {defect}"
    timeout = TIMEOUT_SECONDS[0] + TIMEOUT_SECONDS[1] * len(estimate) / rate
    try:
        values = workers.call(scorer, references, estimate, rate, timeout=timeout)
    except CallFailed as failure:
        return str(failure)
    return list(map(float, values)) if np.isfinite(values).all() else "the score is not finite"


def _defect(signal: np.ndarray) -> str | None:
    if not np.isfinite(signal).all():
        return "has NaN or infinite samples"
    if not signal.size or signal.min() == signal.max():
        return "is silent"
    return None
