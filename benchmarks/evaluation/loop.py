"""Separating and scoring the mixtures of a test set, into a journal."""

import logging
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from tqdm import tqdm

from benchmarks.audio import write_audio
from benchmarks.evaluation import run_folder
from benchmarks.evaluation.journal import Journal, ScoredMixture
from benchmarks.evaluation.pool import ScoringPool
from benchmarks.evaluation.score_mixture import best_order, score_source
from benchmarks.runtime.ranks import Ranks
from methods.errors import InputError

if TYPE_CHECKING:
    from benchmarks.data import Example, MixtureSet

logger = logging.getLogger(__name__)

MAX_TRIM_SECONDS = 0.1
"""The most by which an estimate's length may differ from its mixture's."""


@dataclass(frozen=True)
class Estimate:
    """A system's output for one mixture.

    Attributes:
        sources: (K, L), in any order.
        nfe: The network evaluations that it took.
        seconds: The time that it took.
        notes: Remarks for `run.json`, which lists each distinct one with its count.
    """

    sources: np.ndarray
    nfe: int | None = None
    seconds: float | None = None
    notes: Sequence[str] = ()


class EvaluationLoop:
    """Separates the mixtures that the journal lacks, while threads have the earlier ones scored."""

    def __init__(
        self,
        test_set: "MixtureSet",
        out: Path,
        metrics: list[str],
        save_audio: bool,
        journal: Journal,
        scorers: ScoringPool,
    ) -> None:
        self.test_set, self.metrics, self.journal = test_set, metrics, journal
        self.out, self.save_audio = out, save_audio
        self.rate = test_set.record.sample_rate
        self.scorers = scorers
        earlier = max((entry.elapsed_seconds for entry in journal.earlier.values()), default=0.0)
        self.started = time.monotonic() - earlier

    def run(self, estimate: Callable[["Example"], Estimate], label: str, ranks: Ranks) -> None:
        """Do this rank's share. The progress bar shows the first rank's."""
        share = ranks.from_first(lambda: self._remaining(label))[ranks.index :: ranks.count]
        pending: set[Future[None]] = set()
        hidden = True if ranks.index else None
        with tqdm(desc=label, total=len(share), unit="mix", disable=hidden) as progress:

            def drain(limit: int) -> None:
                while len(pending) > limit:
                    for future in wait(pending, return_when=FIRST_COMPLETED).done:
                        pending.remove(future)
                        future.result()
                        progress.update()

            try:
                for index in share:
                    example = self.test_set[index]
                    output = self._checked(estimate(example), example, label)
                    pending.add(self.scorers.threads.submit(self._score, example, output))
                    drain(self.scorers.backlog)
                drain(0)
            except KeyboardInterrupt:
                self.scorers.workers.stop()
                raise
            finally:
                wait(pending)  # nothing may write to the folder once its lock is released

    def _remaining(self, label: str) -> list[int]:
        names = self.test_set.names
        todo = [index for index, name in enumerate(names) if not self._is_done(name)]
        if done := len(names) - len(todo):
            logger.info("%s: resuming after %d of %d mixtures", label, done, len(names))
        return todo

    def _is_done(self, name: str) -> bool:
        entry = self.journal.earlier.get(name)
        return (
            entry is not None
            and entry.sources[0].keys() >= set(self.metrics)
            and all(path.exists() for path in self._audio_paths(name))
        )

    def _audio_paths(self, name: str) -> list[Path]:
        count = self.test_set.record.num_sources if self.save_audio else 0
        return [
            self.out / run_folder.UNFINISHED / file for file in run_folder.audio_names(name, count)
        ]

    def _checked(self, output: Estimate, example: "Example", label: str) -> Estimate:
        sources = np.asarray(output.sources).astype(np.float32)  # a copy: buffers may be reused
        count, length = example.sources.shape
        if (
            sources.ndim != 2
            or len(sources) != count
            or abs(sources.shape[1] - length) > MAX_TRIM_SECONDS * self.rate
        ):
            raise InputError(
                f"{label}: the estimate of mixture {example.name!r} has shape {sources.shape}, "
                f"not {(count, length)}"
            )
        return replace(output, sources=sources)

    def _score(self, example: "Example", output: Estimate) -> None:
        length, longer = sorted((len(example.mixture), output.sources.shape[1]))
        example = replace(
            example, mixture=example.mixture[:length], sources=example.sources[:, :length]
        )
        estimates = output.sources[:, :length]
        estimates = estimates[best_order(example.sources, estimates)]
        for path, samples in zip(self._audio_paths(example.name), estimates, strict=False):
            write_audio(path, samples, self.rate)
        sources = [
            score_source(example, index, samples, self.rate, self.metrics, self.scorers.workers)
            for index, samples in enumerate(estimates)
        ]
        self.journal.add(
            ScoredMixture(
                mixture=example.name,
                sources=sources,
                nfe=output.nfe,
                separation_seconds=output.seconds,
                note=next(iter(output.notes), None),
                trimmed_samples=longer - length,
                elapsed_seconds=time.monotonic() - self.started,
            )
        )
