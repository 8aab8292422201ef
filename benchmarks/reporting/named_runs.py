"""A run as reports see it: its means, and a name that tells it from the other runs."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.metrics.floors import FLOORS, filled_scores
from benchmarks.reporting.intervals import Interval, mean_interval
from benchmarks.storage.records import SystemRecord
from benchmarks.storage.runs import KEYS, Run
from benchmarks.studies.controls import read_controls

Changes = frozenset[str]
"""Settings as `name=value`, with dotted names."""

_LONGEST_INLINE_CHANGES = 24


@dataclass(eq=False)
class Entry:
    """One run within a study.

    Attributes:
        path: Its folder, relative to the results folder.
        details: What a reader must know beyond its method, variant and NFE.
        changes_name: What `details` calls its changed settings; empty if it has none.
        is_control: Whether those are a control's, which leave the paper's sampler alone.
    """

    run: Run
    path: str
    details: list[str] = field(default_factory=list)
    changes_name: str = ""
    is_control: bool = False

    @property
    def system(self) -> SystemRecord:
        return self.run.record.system

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The scores that count, by mixture and source, with a column for every metric."""
        scores = filled_scores(self.run).set_index(KEYS).sort_index()
        return scores[self.run.record.metrics].reindex(columns=list(FLOORS))

    @cached_property
    def means(self) -> dict[str, Interval]:
        """The mean of each metric that has a value."""
        return {name: mean for name in FLOORS if (mean := mean_interval(self.scores[name]))}

    @cached_property
    def changes(self) -> Changes:
        return _assignments(self.system.changed_settings)

    @cached_property
    def settings(self) -> Changes:
        return _assignments(self.system.settings) | self.changes

    def has_just(self, changes: Changes) -> bool:
        """Whether it has these settings and no other change. Some may be its method's defaults."""
        return self.changes <= changes <= self.settings

    @property
    def recipe(self) -> tuple[str, str | None, int | None, Changes]:
        """Equal for runs that were meant to differ in their seeds at most."""
        return self.system.method, self.system.variant, self.system.requested_nfe, self.changes

    @property
    def training_seed(self) -> int:
        return self.system.training.seed if self.system.training else 0

    @property
    def seeds(self) -> tuple[int, int]:
        """Of training and of evaluation."""
        return self.training_seed, self.system.seed or 0

    @property
    def synthetic_training(self) -> bool:
        return self.system.training is not None and self.system.training.synthetic

    @property
    def nfe(self) -> float | None:
        """As counted, or failing that as requested."""
        counted = self.run.record.nfe
        return self.system.requested_nfe if counted is None else counted

    @property
    def title(self) -> str:
        """The method and variant, such as `FLOSS (#3)`."""
        title, variant, kind = self.system.label, self.system.variant, self.system.kind
        if variant is not None:
            title += f" (#{variant})" if variant.isdecimal() else f" ({variant})"
        if kind in ("oracle", "external") and f"({kind})" not in title.lower():
            title += f" ({kind})"
        return title

    @property
    def name(self) -> str:
        """Unique in the study, but for the NFE."""
        return ", ".join([self.title, *self.details])

    @property
    def full_name(self) -> str:
        """Unique in the study."""
        return f"{self.name}, {self.nfe:g} NFE" if self.nfe else self.name


def name_runs(runs: Sequence[Run], results: Path, chosen: Collection[Path] = ()) -> list[Entry]:
    """An entry for each run, in the order in which they are preferred for a row of a table.

    That is by seed, with 0 first. Then come the `chosen` folders, and last the runs of checkpoints
    that were named. Of runs that differ only in their weights or precision, the newest is first.
    """
    entries = [Entry(run, run.folder.relative_to(results).as_posix()) for run in runs]
    newest = sorted((entry.run.record.finished for entry in entries), reverse=True)

    def preference(entry: Entry) -> tuple[Any, ...]:
        return (
            [(seed != 0, seed) for seed in entry.seeds],
            bool(re.search(r"-[0-9a-f]{8}$", entry.path)) and entry.run.folder not in chosen,
            min(other.path for other in entries if other.recipe == entry.recipe),
            entry.run.folder not in chosen,
            newest.index(entry.run.record.finished),
            entry.path,
        )

    entries = sorted(entries, key=preference)
    controls = {
        (control.method, control.variant, _assignments(control.settings)): control.name
        for control in read_controls()
    }
    long_changes: dict[Changes, str] = {}
    for entry in entries:
        entry.changes_name = spell(entry.changes)
        for (method, variant, changes), name in controls.items():
            if entry.changes and entry.recipe[:2] == (method, variant) and entry.has_just(changes):
                entry.changes_name, entry.is_control = name, True
        if len(entry.changes_name) > _LONGEST_INLINE_CHANGES:
            short = f"changes {len(long_changes) + 1}"
            entry.changes_name = long_changes.setdefault(entry.changes, short)
        training_seed, seed = entry.seeds
        details = [
            entry.changes_name,
            f"training seed {training_seed}" if training_seed else "",
            f"evaluation seed {seed}" if seed else "",
            "synthetic training" if entry.synthetic_training else "",
        ]
        entry.details = [detail for detail in details if detail]
    counts = Counter(entry.full_name for entry in entries)
    for entry in [entry for entry in entries if counts[entry.full_name] > 1]:
        entry.details.append(f"in {entry.path}")
    return entries


def seed_repeats(entry: Entry, entries: Iterable[Entry]) -> dict[int, Entry]:
    """For each training seed, the first run with `entry`'s recipe, training data and budget."""

    def training_of(run: Entry) -> tuple[str, int, int] | None:
        training = run.system.training
        return (training.corpus_digest, training.steps, training.examples) if training else None

    repeats = {entry.training_seed: entry}
    for other in entries:
        if other.recipe == entry.recipe and training_of(other) == training_of(entry):
            repeats.setdefault(other.training_seed, other)
    return repeats


def spell(changes: Changes) -> str:
    return ", ".join(sorted(changes))


def _assignments(settings: Mapping[str, Any], prefix: str = "") -> Changes:
    found: set[str] = set()
    for name, value in settings.items():
        if isinstance(value, Mapping):
            found |= _assignments(value, f"{prefix}{name}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value)
            found.add(f"{prefix}{name}={text}")
    return frozenset(found)
