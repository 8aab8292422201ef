"""Timing the evaluator's scoring against the libraries, and checking that the two agree."""

from contextlib import closing

import numpy as np

from benchmarks.data import Example, MixtureSet
from benchmarks.evaluation.pool import ScoringPool
from benchmarks.evaluation.score_mixture import Failure, SourceScores, best_order, score_source
from benchmarks.metrics.registry import DEFAULT_METRICS
from benchmarks.timing.clock import interleaved
from benchmarks.timing.direct import score_directly
from benchmarks.timing.record import Scoring
from methods.errors import InputError

_MIXTURES_PER_WORKER = 2
_MAX_WORKERS = 4


def plausible_estimates(example: Example) -> np.ndarray:
    """The sources (K, L) with some leakage and some noise, as a separator might leave them."""
    noise = np.random.default_rng(0).standard_normal(example.sources.shape, np.float32)
    return 0.8 * example.sources + 0.15 * example.mixture + 0.03 * example.mixture.std() * noise


def measure_scoring(test_set: MixtureSet, cores: int) -> list[Scoring]:
    """Score a few mixtures both ways in turns, once both sides have loaded their libraries."""
    threads, rate = min(cores, _MAX_WORKERS), test_set.record.sample_rate
    examples = list(test_set.first(_MIXTURES_PER_WORKER * threads))
    ours: list[SourceScores] = []
    theirs: list[dict[str, float]] = []

    def score(example: Example) -> list[SourceScores]:
        estimates = plausible_estimates(example)
        estimates = estimates[best_order(example.sources, estimates)]
        return [
            score_source(example, index, estimate, rate, DEFAULT_METRICS, pool)
            for index, estimate in enumerate(estimates)
        ]

    def with_workers() -> None:
        ours[:] = [source for mixture in pool.threads.map(score, examples) for source in mixture]

    def directly(examples: list[Example] = examples) -> None:
        theirs[:] = [
            source
            for example in examples
            for source in score_directly(example, plausible_estimates(example), rate)
        ]

    with closing(ScoringPool(threads)) as pool:
        with_workers()
        _numbers(ours)
        directly(examples[:1])
        seconds, direct_seconds = interleaved([with_workers, directly], budget_seconds=0)
    gaps = np.abs(_numbers(ours) - [[each[name] for name in DEFAULT_METRICS] for each in theirs])
    record = Scoring(
        mixtures=len(examples),
        workers=threads,
        seconds=seconds,
        direct_seconds=direct_seconds,
        differences=dict(zip(DEFAULT_METRICS, gaps.max(0).tolist(), strict=True)),
    )
    return [record]


def _numbers(scores: list[SourceScores]) -> np.ndarray:
    """The scores as (source, metric), if none is missing."""
    for source in scores:
        for metric, value in source.items():
            if isinstance(value, Failure):
                raise InputError(f"one of the first test mixtures has no {metric}: {value.reason}")
    return np.array([[source[name] for name in DEFAULT_METRICS] for source in scores])
