"""A user's own rows: their means over seeds, and paired tests between them."""

import math
import os
import statistics
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from benchmarks.reporting.comparisons import difference
from benchmarks.reporting.intervals import Interval, t_margin
from benchmarks.reporting.named_runs import Entry, name_runs
from benchmarks.storage.runs import Run
from methods.errors import InputError


@dataclass(frozen=True)
class Row:
    """One system on one test set, with a run for each of its seeds."""

    entry: Entry

    @classmethod
    def of(cls, label: str, runs: Sequence[Entry]) -> "Row":
        first, *more = (replace(run, label=label) for run in runs)
        return cls(replace(first, members=[first, *more]) if more else first)

    @property
    def label(self) -> str:
        return self.entry.label

    @property
    def runs(self) -> list[Entry]:
        return self.entry.members or [self.entry]

    def by_seed(self, metric: str) -> list[float]:
        return [run.means[metric].value for run in self.runs]

    def spread(self, metric: str) -> float | None:
        """The standard deviation of the seeds' means, if it has several."""
        return statistics.stdev(self.by_seed(metric)) if self.entry.members else None


def labelled(runs: Mapping[str, Sequence[Run]]) -> list[Row]:
    """A row for each label."""
    entries = _entries([run for own in runs.values() for run in own])
    return [
        Row.of(label, [entries[r.folder.resolve()] for r in own]) for label, own in runs.items()
    ]


def grouped(runs: Sequence[Run]) -> list[Row]:
    """Rows in the order of `runs`. Runs that differ in their seeds alone make one row."""
    groups: list[list[Entry]] = []
    for entry in _entries(runs).values():
        fitting = (g for g in groups if _kind(g[0]) == _kind(entry) and _seed_is_new(entry, g))
        if (group := next(fitting, None)) is None:
            groups.append(group := [])
        group.append(entry)
    for group in groups:
        group.sort(key=lambda entry: entry.seeds)
    return [Row.of(group[0].full_name, group) for group in groups]


def paired(first: Row, second: Row, metric: str, comparisons: int) -> Interval | None:
    """`first - second` on the same mixtures, with the noise of their seeds where it is known."""
    if not all(metric in row.entry.means for row in (first, second)):
        return None
    interval = difference(first.entry, second.entry, metric, comparisons)
    return interval and interval.widened(_seed_margin(first, second, metric, comparisons))


def _seed_margin(first: Row, second: Row, metric: str, comparisons: int) -> float:
    rows = first, second
    if not (spreads := [spread for row in rows if (spread := row.spread(metric)) is not None]):
        return 0.0
    weights = [[(run.seeds, run.system.checkpoint_digest) for run in row.runs] for row in rows]
    if weights[0] == weights[1] and first.entry.system.checkpoint_digest:
        # The same weights and noise on both sides: what a seed does to both cancels.
        leads = [a - b for a, b in zip(first.by_seed(metric), second.by_seed(metric), strict=True)]
        error = statistics.stdev(leads) / math.sqrt(len(leads))
        return t_margin(error, len(leads) - 1, comparisons)
    errors = []
    for row in rows:
        if (spread := row.spread(metric)) is None:  # one training is as noisy as the other row's
            spread = spreads[0] if row.entry.system.kind == "trained" else 0.0
        errors.append(spread / math.sqrt(len(row.runs)))
    return t_margin(math.hypot(*errors), sum(len(row.runs) - 1 for row in rows), comparisons)


def _entries(runs: Sequence[Run]) -> dict[Path, Entry]:
    """By folder, in the order of `runs`, and each named among those of its test set."""
    unique = {run.folder.resolve(): run for run in runs}
    if not unique:
        raise InputError("there is no run to compare")
    root = Path(os.path.commonpath([folder.parent for folder in unique]))
    found: dict[Path, Entry] = {}
    for digest in {run.record.test_set.digest for run in runs}:
        own = [
            replace(r, folder=f) for f, r in unique.items() if r.record.test_set.digest == digest
        ]
        found |= {entry.run.folder: entry for entry in name_runs(own, root)}
    return {folder: found[folder] for folder in unique}


def _kind(entry: Entry) -> tuple[object, ...]:
    """Equal for runs that were meant to differ in their seeds at most."""
    system, training = entry.system, entry.system.training
    budget = training and (training.corpus_digest, training.steps, training.examples)
    weights = None if training else system.checkpoint_digest
    return entry.recipe, entry.run.record.test_set.digest, system.scale, budget, weights


def _seed_is_new(entry: Entry, group: Sequence[Entry]) -> bool:
    """Whether it adds a training to trainings, or a sampling to the samplings of one checkpoint."""
    runs = [*group, entry]
    is_one_checkpoint = len({run.system.checkpoint_digest for run in runs}) == 1
    seeds = {run.seeds if is_one_checkpoint else run.training_seed for run in runs}
    return len(seeds) == len(runs)
