"""A run as reports see it: its means, and a name that tells it from the other runs."""

import json
import math
import re
import statistics
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from benchmarks.metrics.floors import columns_of, filled_scores
from benchmarks.reporting.intervals import Interval, Speakers, mean_interval, t_margin
from benchmarks.storage.records import Column, SystemRecord
from benchmarks.storage.runs import KEYS, SWEEP, Run
from benchmarks.studies.controls import Control, read_controls
from benchmarks.systems.scales import BASES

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
        control: The control or sweep that has just those, if any.
        speakers: Those in each mixture, if any run of the study knows them.
        members: If it stands for several training seeds, their runs. It then has their mean.
        label: The user's own name for it, if any.
    """

    run: Run
    path: str
    details: list[str] = field(default_factory=list)
    changes_name: str = ""
    control: Control | None = None
    speakers: Speakers = field(default_factory=dict)
    members: list["Entry"] = field(default_factory=list)
    label: str = ""

    @property
    def system(self) -> SystemRecord:
        return self.run.record.system

    @cached_property
    def columns(self) -> dict[str, Column]:
        return columns_of(self.run.record)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """The scores that count, by mixture and source, with a column for every metric."""
        if self.members:
            return pd.concat([each.scores for each in self.members]).groupby(level=KEYS).mean()
        scores = filled_scores(self.run).set_index(KEYS).sort_index()
        return scores[self.run.record.metrics].reindex(columns=list(self.columns))

    @cached_property
    def means(self) -> dict[str, Interval]:
        """The mean of each metric that has a value. Over several seeds, it allows for them too."""
        found = {}
        for name in self.columns:
            if self.members and not all(name in each.means for each in self.members):
                continue
            if mean := mean_interval(self.scores[name], self.speakers):
                found[name] = mean.widened(self._seed_margin(name)) if self.members else mean
        return found

    def _seed_margin(self, metric: str) -> float:
        values = [each.means[metric].value for each in self.members]
        return t_margin(statistics.stdev(values) / math.sqrt(len(values)), len(values) - 1)

    @property
    def is_sweep(self) -> bool:
        """Whether it only adds an NFE or a sampler to a row, and so is no row of its own."""
        return self.run.folder.parent.name == SWEEP

    @cached_property
    def changes(self) -> Changes:
        return assignments(self.system.changed_settings)

    @cached_property
    def settings(self) -> Changes:
        return assignments(self.system.settings) | self.changes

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
        return self.label or (f"{self.name}, {self.nfe:g} NFE" if self.nfe else self.name)


def name_runs(runs: Sequence[Run], results: Path, chosen: Collection[Path] = ()) -> list[Entry]:
    """An entry for each run, in the order in which they are preferred for a row of a table.

    That is by seed, with 0 first. Then come the `chosen` folders, and last the runs of checkpoints
    that were named. Of runs that differ only in their weights or precision, the newest is first.
    """
    speakers = next((run.speakers for run in runs if run.speakers), {})
    paths = [run.folder.relative_to(results).as_posix() for run in runs]
    entries = [Entry(run, path, speakers=speakers) for run, path in zip(runs, paths, strict=True)]
    newest = sorted((entry.run.record.finished for entry in entries), reverse=True)

    def preference(entry: Entry) -> tuple[Any, ...]:
        return (
            [(seed != 0, seed) for seed in entry.seeds],
            entry.is_sweep,
            entry.system.scale in BASES,
            bool(re.search(r"-[0-9a-f]{8}$", entry.path)) and entry.run.folder not in chosen,
            min(other.path for other in entries if other.recipe == entry.recipe),
            entry.run.folder not in chosen,
            newest.index(entry.run.record.finished),
            entry.path,
        )

    entries = sorted(entries, key=preference)
    controls = read_controls("controls", "sweeps")
    scales = {entry.system.scale for entry in entries}
    long_changes: dict[Changes, str] = {}
    for entry in entries:
        entry.changes_name = spell(entry.changes)
        for control in controls:
            applies = control.repeats(*entry.recipe[:2], entry.system.scale)
            if applies and entry.changes and entry.has_just(assignments(control.settings)):
                entry.changes_name, entry.control = control.name, control
        if len(entry.changes_name) > _LONGEST_INLINE_CHANGES:
            short = f"changes {len(long_changes) + 1}"
            entry.changes_name = long_changes.setdefault(entry.changes, short)
        training_seed, seed = entry.seeds
        is_guest = (scale := entry.system.scale) in BASES and BASES[scale] in scales
        details = [
            f"{scale} scale" if is_guest else "",
            entry.changes_name,
            f"training seed {training_seed}" if training_seed else "",
            f"evaluation seed {seed}" if seed else "",
            "synthetic training"
            if entry.synthetic_training and entry.run.record.test_set.speech
            else "",
        ]
        entry.details = [detail for detail in details if detail]
    counts = Counter((entry.full_name, entry.is_sweep) for entry in entries)
    for entry in [entry for entry in entries if counts[entry.full_name, entry.is_sweep] > 1]:
        entry.details.append(f"in {entry.path}")
    return entries


def seed_repeats(entry: Entry, entries: Iterable[Entry]) -> dict[int, Entry]:
    """For each training seed, the first run with `entry`'s recipe, training data and budget."""

    if entry.members:
        return {each.training_seed: each for each in entry.members}

    def training_of(run: Entry) -> tuple[str, int, int] | None:
        training = run.system.training
        return (training.corpus_digest, training.steps, training.examples) if training else None

    repeats = {entry.training_seed: entry}
    for other in entries:
        if other.recipe == entry.recipe and training_of(other) == training_of(entry):
            repeats.setdefault(other.training_seed, other)
    return repeats


def pooled(entries: Sequence[Entry], seeds: Collection[int]) -> list[Entry]:
    """`entries`, with one in place of the repeats of each run that has all of these `seeds`."""
    found: list[Entry] = []
    taken: set[Entry] = set()
    for entry in (entry for entry in entries if entry not in taken):
        repeats = seed_repeats(entry, [each for each in entries if each not in taken])
        if entry.training_seed == min(seeds) and repeats.keys() >= set(seeds):
            entry = replace(entry, members=[repeats[seed] for seed in sorted(seeds)])
            taken.update(entry.members)
        found.append(entry)
    return found


def spell(changes: Changes) -> str:
    return ", ".join(sorted(changes))


def assignments(settings: Mapping[str, Any], prefix: str = "") -> Changes:
    found: set[str] = set()
    for name, value in settings.items():
        if isinstance(value, Mapping):
            found |= assignments(value, f"{prefix}{name}.")
        else:
            text = value if isinstance(value, str) else json.dumps(value)
            found.add(f"{prefix}{name}={text}")
    return frozenset(found)
