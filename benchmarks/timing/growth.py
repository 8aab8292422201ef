"""How an evaluation's time and memory grow with its test set."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.data import Example, MixtureSet
from benchmarks.evaluation import Estimate, Trial, evaluate
from benchmarks.storage.records import SystemRecord
from benchmarks.timing.clock import timed
from benchmarks.timing.processes import in_fresh_process, peak_resident_bytes
from benchmarks.timing.record import Evaluation, Growth
from benchmarks.timing.scoring import plausible_estimates

FACTOR = 10

_SYSTEM = SystemRecord(method="growth", label="growth", kind="untrained")


@dataclass(frozen=True)
class _Copy:
    """A mixture of another set, under a new name."""

    name: str
    digest: str
    origin: MixtureSet
    index: int
    sources: list[dict[str, Any]]

    def load(self, sample_rate: int) -> Example:
        example = self.origin[self.index]
        return Example(self.name, example.mixture, example.sources)

    def transcripts(self) -> list[str]:
        return []

    def describe(self) -> list[dict[str, Any]]:
        return self.sources


def repeated(test_set: MixtureSet, times: int) -> MixtureSet:
    """A set that holds each mixture `times` times, and reads it from disk as often."""
    mixtures, record = test_set.manifest()["mixtures"], test_set.record
    copies = [
        _Copy(f"{mixture['name']}-{copy}", mixture["digest"], test_set, index, mixture["sources"])
        for copy in range(times)
        for index, mixture in enumerate(mixtures)
    ]
    return MixtureSet(record.name, copies, record.sample_rate, record.synthetic)


def measure_growth(test_set: MixtureSet, metrics: Sequence[str]) -> list[Growth]:
    """Evaluate the set, ten copies of it, and the set again, each in a fresh process."""
    before, large, after = (
        in_fresh_process(_evaluation, test_set, times, metrics) for times in (1, FACTOR, 1)
    )
    return [Growth(metrics=list(metrics), before=before, large=large, after=after)]


def _evaluation(test_set: MixtureSet, times: int, metrics: Sequence[str]) -> Evaluation:
    def estimate(example: Example) -> Estimate:
        return Estimate(plausible_estimates(example))

    copies = repeated(test_set, times)
    with TemporaryDirectory() as out:
        seconds = timed(
            lambda: evaluate(Trial(_SYSTEM, copies, estimate), Path(out), metrics=metrics)
        )
    return Evaluation(mixtures=len(copies), seconds=seconds, peak_bytes=peak_resident_bytes())
