"""Separating and scoring the mixtures of a test set, into a journal."""

import logging
import time
from concurrent.futures import FIRST_COMPLETED, Future, wait
from pathlib import Path

from tqdm import tqdm

from benchmarks.audio import write_audio
from benchmarks.evaluation import run_folder
from benchmarks.evaluation.estimates import Separated, Trial
from benchmarks.evaluation.identity import Tolerance
from benchmarks.evaluation.journal import Journal, ScoredMixture
from benchmarks.evaluation.pool import ScoringPool
from benchmarks.evaluation.score_mixture import Failure, SourceScores, score_source, transcripts_for
from benchmarks.metrics.built_in import RATIOS
from benchmarks.runtime.ranks import Ranks

logger = logging.getLogger(__name__)


class EvaluationLoop:
    """Separates the mixtures that the journal lacks, while threads have the earlier ones scored."""

    def __init__(
        self,
        trial: Trial,
        out: Path,
        metrics: list[str],
        save_audio: bool,
        journal: Journal,
        scorers: ScoringPool,
    ) -> None:
        self.trial, self.test_set, self.metrics = trial, trial.test_set, metrics
        self.transcripts = transcripts_for(metrics, trial.test_set)
        self.out, self.save_audio = out, save_audio
        self.journal, self.scorers = journal, scorers
        earlier = max((entry.elapsed_seconds for entry in journal.earlier.values()), default=0.0)
        self.started = time.monotonic() - earlier

    def run(self, ranks: Ranks) -> None:
        """Do this rank's share. The progress bar shows the first rank's."""
        share = ranks.from_first(self._remaining)[ranks.index :: ranks.count]
        pending: set[Future[None]] = set()
        label, hidden = self.trial.system.label, True if ranks.index else None
        with tqdm(desc=label, total=len(share), unit="mix", disable=hidden) as progress:

            def drain(limit: int) -> None:
                while len(pending) > limit:
                    for future in wait(pending, return_when=FIRST_COMPLETED).done:
                        pending.remove(future)
                        future.result()
                        progress.update()

            try:
                for index in share:
                    separated = self.trial.separate(self.test_set[index])
                    pending.add(self.scorers.threads.submit(self._score, separated))
                    drain(self.scorers.backlog)
                drain(0)
            except KeyboardInterrupt:
                self.scorers.stop()
                raise
            finally:
                wait(pending)  # nothing may write to the folder once its lock is released

    def _remaining(self) -> list[int]:
        names, label = self.test_set.names, self.trial.system.label
        todo = [index for index, name in enumerate(names) if not self._is_done(name)]
        if done := len(names) - len(todo):
            logger.info("%s: resuming after %d of %d mixtures", label, done, len(names))
        return todo

    def _is_done(self, name: str) -> bool:
        entry = self.journal.earlier.get(name)
        return (
            entry is not None
            and not entry.redo
            and not any(map(self._lacking, entry.sources))
            and all(path.exists() for path in self._audio_paths(name))
        )

    def _lacking(self, scores: SourceScores) -> list[str]:
        lost = [n for n, v in scores.items() if isinstance(v, Failure) and v.cause == "interrupted"]
        return [name for name in self.metrics if name not in scores or name in lost]

    def _audio_paths(self, name: str) -> list[Path]:
        count = self.test_set.record.num_sources if self.save_audio else 0
        return [
            self.out / run_folder.UNFINISHED / file for file in run_folder.audio_names(name, count)
        ]

    def _score(self, separated: Separated) -> None:
        example, rate = separated.example, self.test_set.record.sample_rate
        for path, samples in zip(
            self._audio_paths(example.name), separated.estimates, strict=False
        ):
            write_audio(path, samples, rate)
        sources = []
        for index, known in enumerate(self._known(separated)):
            scores = known | separated.ratios[index]
            if lacking := self._lacking(scores):
                samples = separated.estimates[index]
                said = self.transcripts[example.name][index] if self.transcripts else None
                scores |= score_source(example, index, samples, rate, lacking, self.scorers, said)
            sources.append(scores)
        self.journal.add(
            ScoredMixture(
                mixture=example.name,
                sources=sources,
                nfe=separated.output.nfe,
                separation_seconds=separated.output.seconds,
                remarks=separated.remarks(),
                elapsed_seconds=time.monotonic() - self.started,
            )
        )

    def _known(self, separated: Separated) -> list[SourceScores]:
        """The mixture's earlier values, if its SI-SDR shows them to be those of these estimates."""
        entry = self.journal.earlier.get(separated.example.name)
        tolerance = Tolerance.of(self.trial.system)
        if entry is None or not tolerance.same_ratios(entry.sources, separated.ratios):
            return [{} for _ in separated.estimates]
        dropped = {*RATIOS, *(self.metrics if entry.redo else ())}
        return [{n: v for n, v in each.items() if n not in dropped} for each in entry.sources]
